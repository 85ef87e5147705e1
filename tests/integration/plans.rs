//! Recorded plans: each file in `tests/plans` is explained, and compared with the `.snap` beside it.
//!
//! A first line `-- rules: NAME` gives a file the rules in `rules/examples/NAME.toml`.
//!
//! `INSTA_UPDATE=always tests/run plans` records them anew. A changed shape id discards users' stored results.

use crate::answers::rules;
use crate::harness::*;
use crate::pipeline::{Shop, example};

#[test]
fn plans_are_as_recorded() {
    let proxy = Setup::new().rules(rules()).write();
    let shop = Shop::new();
    insta::glob!("..", "plans/*.sql", |path| {
        let sql = std::fs::read_to_string(path).unwrap();
        let explain = |proxy: &Proxy, database: &str, sql: &str| {
            let plan = proxy.cli(&["explain", "--database", database, sql]).ok().stdout;
            plan.replace(proxy.database(), "preagg").replace(database, "shop")
        };
        let plan = match sql.strip_prefix("-- rules: ").and_then(|rest| rest.split_once('\n')) {
            Some((name, sql)) if sql.contains("requests") => {
                explain(&Setup::new().rules(shop.of(&example(name))).write(), &shop.name(), sql)
            }
            Some((name, sql)) => explain(&Setup::new().rules(example(name)).write(), "shop", sql),
            None => explain(&proxy, "shop", &sql),
        };
        let name = path.file_stem().unwrap().to_str().unwrap();
        insta::with_settings!({ snapshot_path => "../plans", prepend_module_to_snapshot => false, snapshot_suffix => "", omit_expression => true }, {
            insta::assert_snapshot!(name, plan);
        });
    });
    assert_eq!(proxy.stored_tables(), [""; 0], "explain changes nothing");
}
