use super::{Shop, example};
use crate::harness::*;

#[test]
fn check_accepts_the_examples_and_names_what_is_wrong() {
    let shop = Shop::new();
    let all = ["guard", "function", "route", "translate", "join", "split"].map(example).concat();
    let check = |rules: &str| Setup::new().rules(shop.of(rules)).write().cli(&["check"]);
    check(&all).ok();
    for (old, new, word) in [
        ("[\"team_id\"]", "[\"teamid\"]", "did you mean `team_id`"),
        ("countMerge(n)", "cuontMerge(n)", "no function cuontMerge"),
        ("CAST(region", "CAST(regoin", "did you mean `region`"),
        ("time_column = \"hour\"", "upstream = \"far\"", "[upstreams.far]"),
        ("\"shop.teams\"", "\"shop.team\"", "sees no table"),
        ("countIf(status >= 500)", "Failure_Rate()", "cannot be recursive"),
        ("toStartOfInterval(ts,", "toStartOfInterval(time,", "cannot be recursive"),
        ("indexOf(`tags.key`, {key})", "{name}", "does not capture `{name}`"),
        ("{value:NonEmptyString}", "{value:Text}", "unknown kind Text"),
        ("granularity = \"1h\"", "granularity = \"7h\"", "must divide a day"),
    ] {
        let output = check(&all.replace(old, new));
        let text = format!("{}{}", output.stdout, output.stderr);
        assert!(text.contains(word), "{word:?} is not in {text}");
    }
}
