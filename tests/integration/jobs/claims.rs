//! What is filled, when, and by whom.

use std::thread::scope;

use super::*;

on_both_stores!(
    only_missing_days_are_filled_and_they_survive_a_restart,
    a_crowd_on_three_proxies_fills_each_day_once
);

fn only_missing_days_are_filled_and_they_survive_a_restart(store: &Store) {
    let mut proxy = store.setup("").start();
    proxy.same(total("02-01", "02-20")).expect("fill");
    proxy.same(total("02-03", "02-22")).expect("fill");
    assert_eq!((proxy.fills(), proxy.rows_filled()), (4, 21));
    for status in ["pending", "ready"] {
        let logged = |line: &&str| line.contains("job status") && line.contains(status);
        assert_eq!(proxy.log().lines().filter(logged).filter(|line| line.contains("fill")).count(), 4);
    }

    proxy.process().restart();
    proxy.same(total("02-02", "02-21")).expect("hit");
    wait_for("the saving", || proxy.metric("preagg_saved_rows_total", &[]) > 0.0);

    // Another database in the same store starts from nothing.
    store.setup("").start().same(total("02-02", "02-21")).expect("fill");
}

fn a_crowd_on_three_proxies_fills_each_day_once(store: &Store) {
    let setup = store.setup("");
    scope(|threads| {
        // They start together, so they also migrate together.
        let proxies = [(); 3].map(|()| threads.spawn(|| setup.start())).map(|start| start.join().unwrap());
        scope(|clients| {
            for n in 0..30 {
                let sql = total(&format!("01-{:02}", 1 + n % 28), &format!("03-{:02}", 1 + n * 5 % 28));
                let proxy = &proxies[n % 3];
                // On a small machine the crowd may make a check miss its deadline, and that query is passed.
                let is_stored = move || matches!(proxy.same(&sql).ok().outcome(), "fill" | "hit");
                clients.spawn(move || wait_for("stored windows", is_stored));
            }
        });
        assert_eq!(proxies[0].rows_filled(), 31 + 28 + 27);
    });
}

#[test]
fn a_schedule_expires_only_the_windows_of_its_band() {
    let proxy =
        Proxy::with_rules(rule("events", "timestamp", "ttl = { '2026-02-12' = '1s', default = '7d' }"));
    let sql = total("01-01", "02-15");
    proxy.same(&sql).expect("fill");
    wait_for("the newest days to expire", || proxy.same(&sql).outcome() == "fill");
    assert_eq!(proxy.rows_filled(), 45 + 3);

    let lasting = jobs_with(&proxy, "ready").into_iter().filter(|job| job["tier"] == false);
    let lives = lasting.map(|job| job["expires_at"].as_i64().unwrap() - job["changed_at"].as_i64().unwrap());
    let lives: Vec<_> = lives.filter(|life| *life > 60).collect();
    assert!(lives.iter().all(|life| (6 * 86_400..=7 * 86_400 + 1).contains(life)), "{lives:?}");
    assert!(lives.iter().max().unwrap() - lives.iter().min().unwrap() > 60, "no jitter in {lives:?}");
}

#[test]
fn a_background_fill_leaves_the_first_query_to_the_source() {
    let proxy = Proxy::with_rules(rule("events", "timestamp", "on_miss = 'background'"));
    proxy.same(daily()).expect("pass").because("filling");
    recovers(&proxy, &daily());
    assert_eq!(proxy.rows_filled(), 27);
}

#[test]
fn no_more_fills_run_at_once_than_the_cap() {
    let proxy = Setup::new().config("jobs.max_concurrent_fills = 2").start();
    scope(|clients| {
        for n in 0..4 {
            let (proxy, sql) = (&proxy, format!("{} AND team_id > {n}", total("02-01", "03-01")));
            clients.spawn(move || proxy.same(sql).expect("fill"));
        }
    });
    let at_once = "maxIntersections(toUnixTimestamp64Micro(query_start_time_microseconds), \
                   toUnixTimestamp64Micro(event_time_microseconds))";
    let fills =
        format!("type = 'QueryFinish' AND query_kind = 'Insert' AND has(databases, '{}')", proxy.database());
    assert!((1..=2).contains(&clickhouse().logged(at_once, &fills)));
}

#[test]
fn a_rule_keeps_no_more_than_its_max_shapes() {
    let proxy = Proxy::with_rules(rule("events", "timestamp", "max_shapes = 1"));
    proxy.same(daily()).expect("fill");
    proxy.same(total("02-01", "02-05")).because("max-shapes");
    proxy.same(daily()).expect("hit");
    assert_eq!(proxy.stored_tables().len(), 1);
}

#[test]
fn the_jobs_command_lists_and_filters() {
    let proxy = Proxy::start();
    assert!(proxy.cli(&["jobs"]).ok().stdout.contains("Nothing is stored yet"));
    proxy.same(total("02-01", "02-10")).expect("fill");

    let text = proxy.cli(&["jobs", "--rule", "events"]).ok().stdout;
    assert!(text.contains("2026-02-03 00:00:00  2026-02-10 00:00:00  ready"), "{text}");
    let count = |arguments: &[&str]| {
        proxy.cli(&[&["jobs", "--json"], arguments].concat()).ok().json()["jobs"].as_array().unwrap().len()
    };
    assert_eq!([count(&[]), count(&["--limit", "1"])], [2, 1]);
    assert_eq!([count(&["--rule", "requests"]), count(&["--status", "failed"])], [0, 0]);
    assert!(proxy.cli(&["jobs", "--rule", "evnts"]).exits(2).stderr.contains("did you mean \"events\""));
}
