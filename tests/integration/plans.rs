//! Recorded plans: each file in `tests/plans` is explained, and compared with the `.snap` beside it.
//!
//! `INSTA_UPDATE=always tests/run plans` records them anew. A changed shape id discards users' stored results.

use crate::answers::rules;
use crate::harness::*;

#[test]
fn plans_are_as_recorded() {
    let proxy = Setup::new().rules(rules()).write();
    insta::glob!("..", "plans/*.sql", |path| {
        let sql = std::fs::read_to_string(path).unwrap();
        let plan = proxy
            .cli(&["explain", "--database", "shop", &sql])
            .ok()
            .stdout
            .replace(proxy.database(), "preagg");
        let name = path.file_stem().unwrap().to_str().unwrap();
        insta::with_settings!({ snapshot_path => "../plans", prepend_module_to_snapshot => false, snapshot_suffix => "", omit_expression => true }, {
            insta::assert_snapshot!(name, plan);
        });
    });
    assert_eq!(proxy.stored_tables(), [""; 0], "explain changes nothing");
}
