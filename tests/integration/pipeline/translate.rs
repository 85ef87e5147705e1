use super::{Shop, equals, example, read};
use crate::harness::*;

const RELEASE: &str = "`tags.value`[indexOf(`tags.key`, 'release')]";

#[test]
fn tags_give_what_the_arrays_would() {
    let shop = Shop::new();
    let proxy = Proxy::with_rules(shop.of(&example("translate")));
    for sql in [
        "SELECT @ AS tag, count() FROM requests GROUP BY tag",
        "SELECT count() FROM requests WHERE @ = '1.2' OR ('1.3' = (@) AND status = 500)",
        "SELECT count() FROM requests WHERE @ IN ('1.2', 'none') AND @ IN ('1.2')",
        "SELECT count() FROM requests WHERE tags['none'] = '' AND tags['none'] IN ('', 'a') AND NOT @ = '1.1'",
        "SELECT countIf(@ = '1.2') AS n, 1 AS tag_hashes FROM requests WHERE @ = '1.2'",
        "SELECT count() FROM requests WHERE (@ AS tag) = '1.2' AND tag != ''",
        "SELECT count() FROM (SELECT * FROM requests) WHERE @ = '1.2'",
        "SELECT count() FROM teams t JOIN requests r ON t.id = r.status % 4 WHERE @ = '1.2'",
    ] {
        let by_hand = sql.replace('@', RELEASE).replace("tags['none']", "''");
        equals(&proxy, shop.call(&sql.replace('@', "tags['release']")), shop.call(&by_hand))
            .expect("rewrite");
    }
    equals(
        &proxy,
        shop.call("SELECT DISTINCT r.tags['region'], upper(tags[lower('RELEASE')]) FROM requests r"),
        shop.call(&format!(
            "SELECT DISTINCT attrs['region'] AS `arrayElement(tags, 'region')`,
                 upper({RELEASE}) AS `upper(arrayElement(tags, lower('RELEASE')))` FROM requests"
        )),
    );
    proxy.same(shop.call("SELECT map('a', 1) AS tags, tags['a'] FROM requests LIMIT 1")).ok().expect("pass");
}

#[test]
fn a_filter_on_a_tag_uses_the_bloom_filter_or_else_does_without() {
    let shop = Shop::new();
    let proxy = Proxy::with_rules(shop.of(&example("translate")));
    let count = |condition: &str| {
        shop.call(&format!("SELECT count() FROM requests WHERE {condition}")).param("wait_end_of_query", 1)
    };
    let by_hand = count(&format!("{RELEASE} = 'none'"));
    let all = read("read_bytes", &clickhouse().query(by_hand.clone()));
    for call in [
        count("tags['release'] = 'none'"),
        count("tags['release'] IN {v:Array(String)}").param("param_v", "['none', 'neither']"),
    ] {
        assert!(read("read_bytes", &equals(&proxy, call, by_hand.clone())) < all / 4);
    }
    clickhouse().run(shop.of("ALTER TABLE shop.requests DROP INDEX tag_bloom, DROP COLUMN tag_hashes"));
    // The faster query is tried until its check is next repeated, which may be at once.
    equals(&proxy, count("tags['release'] = '1.1'"), count(&format!("{RELEASE} = '1.1'")))
        .expect_any(&["fallback", "rewrite"]);
}

#[test]
fn a_faster_query_that_fails_as_it_runs_is_followed_by_the_plain_one() {
    let proxy = Proxy::with_rules(
        "[[translate]]\nname = 'fails'\ntable = 'shop.requests'\nfrom = 'status = {n}'\n\
         to = 'throwIf(status = {n})'\nfor_speed = true",
    );
    proxy.same("SELECT count() FROM requests WHERE status = 500").ok().expect("fallback");
}

#[test]
fn columns_keep_the_names_that_clickhouse_gives_them() {
    let rule = |name: &str, from: &str, to: &str, more: &str| {
        format!(
            "[[translate]]\nname = '{name}'\ntable = 'shop.requests'\nfrom = '{from}'\nto = '{to}'\n{more}\n"
        )
    };
    let proxy = Proxy::with_rules(
        rule("a", "status", "toUInt16(bitXor(status, 0))", "")
            + &rule("b", "sum(bytes)", "1", "for_speed = true"),
    );
    proxy
        .same(
            "SELECT status, status::String, status + 1e30, * EXCEPT (status), status * 2 FROM requests ORDER BY ALL LIMIT 3",
        )
        .ok()
        .expect("rewrite");
    proxy
        .same("SELECT status FROM (SELECT DISTINCT status FROM requests WHERE status > 200)")
        .ok()
        .expect("rewrite");
    proxy.same("SELECT sum(bytes) FROM requests").expect("pass").because("type-check");
}
