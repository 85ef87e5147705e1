//! Whether two answers are the same, but for what ClickHouse itself does not repeat.

use serde_json::Value;

use super::Reply;

/// The same status, exception code and rows, in any order. The last digits of floats may differ.
#[track_caller]
pub fn assert_same(want: &Reply, got: &Reply) {
    compare(want, got, false);
}

#[track_caller]
pub fn assert_same_order(want: &Reply, got: &Reply) {
    compare(want, got, true);
}

#[track_caller]
fn compare(want: &Reply, got: &Reply, ordered: bool) {
    let end = |reply: &Reply| (reply.status, reply.exception_code(), reply.complete);
    assert_eq!(
        end(got),
        end(want),
        "WRONG status: {:.400}\nClickHouse gives {:.400}",
        got.text(),
        want.text()
    );
    if want.exception_code().is_some() || want.body == got.body {
        return;
    }
    let (mut want, mut got) = (lines(want), lines(got));
    assert_eq!(got.len(), want.len(), "WRONG number of lines");
    if !ordered {
        want.sort_by_cached_key(|line| rounded(line));
        got.sort_by_cached_key(|line| rounded(line));
    }
    for (want, got) in want.iter().zip(&got) {
        assert!(close(want, got), "WRONG: {got:.300}\nClickHouse gives {want:.300}");
    }
}

/// Of a JSON document, its rows after the rest, without the timings.
fn lines(reply: &Reply) -> Vec<String> {
    if reply.body.starts_with(b"{\n")
        && let Ok(Value::Object(mut document)) = serde_json::from_slice(&reply.body)
        && let Some(Value::Array(rows)) = document.remove("data")
    {
        document.remove("statistics");
        return [Value::Object(document)].iter().chain(&rows).map(Value::to_string).collect();
    }
    // Bytes that are not UTF-8 must stay distinct.
    let text =
        |line: &[u8]| str::from_utf8(line).map_or_else(|_| line.escape_ascii().to_string(), String::from);
    reply.body.split(|&byte| byte == b'\n').map(text).collect()
}

fn pieces(line: &str) -> impl Iterator<Item = &str> {
    let numeric = |c: char| c.is_ascii_digit() || ".e+-".contains(c);
    let mut rest = line;
    std::iter::from_fn(move || {
        let kind = numeric(rest.chars().next()?);
        let piece;
        (piece, rest) = rest.split_at(rest.find(|c| numeric(c) != kind).unwrap_or(rest.len()));
        Some(piece)
    })
}

fn float(piece: &str) -> Option<f64> {
    piece.parse().ok().filter(|_| piece.contains('.'))
}

fn rounded(line: &str) -> String {
    pieces(line).map(|piece| float(piece).map_or(piece.into(), |number| format!("{number:.5e}"))).collect()
}

fn close(want: &str, got: &str) -> bool {
    let near = |(a, b): (&str, &str)| {
        a == b || float(a).zip(float(b)).is_some_and(|(a, b)| (a - b).abs() <= 1e-11 * a.abs().max(b.abs()))
    };
    pieces(want).count() == pieces(got).count() && pieces(want).zip(pieces(got)).all(near)
}

#[test]
fn only_the_last_digits_of_floats_may_differ() {
    assert!(close("a\t0.30000000000000004\t7", "a\t0.3\t7"));
    assert!(!close("a\t0.31\t7", "a\t0.3\t7"));
    assert!(!close("1000000000000001", "1000000000000002"));
    assert!(!close("a\t1.5", "a\t1.5\t"));
}
