//! Starting, and editing rules under a running proxy.

use std::fs;

use crate::harness::*;

#[test]
fn an_edit_applies_and_a_bad_one_is_kept_out() {
    let proxy = Proxy::with_rules("");
    proxy.same(daily()).expect("pass");

    let good = rule("events", "timestamp", "");
    let as_notepad_saves = format!("\u{feff}{}", good.replace('\n', "\r\n"));
    let utf16: Vec<u8> = as_notepad_saves.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(proxy.path("rules/new.toml"), utf16).unwrap();
    wait_for("the new rule", || proxy.same(daily()).outcome() == "hit");

    fs::write(proxy.path("rules/new.toml"), good.replace("time_column", "time_colum")).unwrap();
    wait_for("the refusal", || proxy.log().contains("new.toml:4: `preaggregate.time_colum`"));
    proxy.same(daily()).expect("hit");
    assert_eq!(proxy.metric("preagg_rules_valid", &[]), 0.0);
    assert!(proxy.get("/v1/status").json()["rules_error"].is_string());

    fs::remove_file(proxy.path("rules/new.toml")).unwrap();
    wait_for("the rule to go", || proxy.metric("preagg_rules_valid", &[]) == 1.0);
    proxy.same(daily()).expect("pass");
}

#[test]
fn sighup_reloads_and_the_log_can_be_json() {
    let mut proxy = Setup::new().config("log.format = 'json'").file("rules/.#lock.toml", "not TOML").start();
    proxy.process().signal("HUP");
    wait_for("the reload", || proxy.log().contains("rules reloaded"));
    proxy.process().signal("TERM");
    assert!(proxy.process().wait().success());
    for line in proxy.log().lines() {
        assert!(serde_json::from_str::<serde_json::Value>(line).unwrap()["message"].is_string(), "{line}");
    }
}

#[test]
fn the_configuration_is_found_from_any_folder() {
    let proxy = Setup::new().config("clickhouse.user = '${ACCOUNT}'").write();
    let (elsewhere, config) = (folder(), proxy.path("config.toml").display().to_string());
    let run =
        |arguments: &[&str]| Output::of(preagg(elsewhere.path()).env("ACCOUNT", "default").args(arguments));
    run(&["--config", &config, "check"]).ok();
    run(&["check", "--config", &config]).ok();
    assert_eq!(fs::read_dir(&elsewhere).unwrap().count(), 0);
    assert!(run(&["serve"]).exits(2).stderr.contains("--config"));
    assert!(proxy.cli(&["serve"]).exits(2).stderr.contains("ACCOUNT is not set"));
}

#[test]
fn a_port_in_use_is_named() {
    let proxy = Proxy::start();
    let second = proxy.cli(&["serve"]).exits(1);
    assert!(
        second.stderr.contains(&format!("cannot listen on 127.0.0.1:{}", proxy.admin_port)),
        "{second:?}"
    );
}
