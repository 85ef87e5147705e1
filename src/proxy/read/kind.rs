//! Tells what a statement is from its first words, without parsing it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Select,
    /// Leaves a setting, a database or a temporary table in its session.
    Stateful,
    Kill,
    Other,
}

impl Kind {
    /// `None` if `sql` ends too soon to tell.
    pub fn of(mut sql: &[u8]) -> Option<Self> {
        let is_one_of =
            |word: &[u8], known: &[&str]| known.iter().any(|it| word.eq_ignore_ascii_case(it.as_bytes()));
        let mut word = next_word(&mut sql)?;
        if is_one_of(word, &["select", "with", "from", "("]) {
            return Some(Self::Select);
        }
        if is_one_of(word, &["kill"]) {
            return Some(Self::Kill);
        }
        while is_one_of(word, &["create", "or", "replace"]) {
            word = next_word(&mut sql)?;
        }
        Some(if is_one_of(word, &["set", "use", "temporary"]) { Self::Stateful } else { Self::Other })
    }
}

/// A word that is known to be whole, or a single sign.
fn next_word<'a>(sql: &mut &'a [u8]) -> Option<&'a [u8]> {
    let text = skip_blank(sql)?;
    let length = text.iter().position(|&byte| !byte.is_ascii_alphanumeric() && byte != b'_')?;
    let word;
    (word, *sql) = text.split_at(length.max(1));
    Some(word)
}

fn skip_blank(mut sql: &[u8]) -> Option<&[u8]> {
    loop {
        sql = match sql {
            [] | [b'-' | b'/'] => return None,
            // Outside ASCII, only a byte-order mark or a space can start a valid statement.
            [b' ' | b'\t'..=b'\r' | 0x80.., rest @ ..] => rest,
            [b'-', b'-', ..] | [b'/', b'/', ..] | [b'#', ..] => &sql[memchr::memchr(b'\n', sql)?..],
            [b'/', b'*', rest @ ..] => skip_comment(rest)?,
            _ => return Some(sql),
        }
    }
}

fn skip_comment(mut sql: &[u8]) -> Option<&[u8]> {
    let mut depth = 1_usize;
    while depth > 0 {
        (sql, depth) = match sql {
            [b'*', b'/', rest @ ..] => (rest, depth - 1),
            [b'/', b'*', rest @ ..] => (rest, depth + 1),
            _ => (sql.get(1..)?, depth),
        };
    }
    Some(sql)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_gives_the_same_kind_or_none() {
        for (sql, kind) in [
            ("\u{feff}\u{a0} -- INSERT\n/* a /* SET */ b */ # c\n// d\nsElEcT\t1", Kind::Select),
            ("((SELECT 1))", Kind::Select),
            ("WITH/**/1 AS x SELECT x", Kind::Select),
            ("FROM t SELECT 1", Kind::Select),
            ("SET a = 1", Kind::Stateful),
            ("create or replace temporary table t", Kind::Stateful),
            ("CREATE TABLE t AS SELECT 1", Kind::Other),
            ("KILL QUERY", Kind::Kill),
            ("selected 1", Kind::Other),
            ("INSERT INTO t SELECT 1", Kind::Other),
        ] {
            assert_eq!(Kind::of(sql.as_bytes()), Some(kind), "{sql}");
            assert!((0..sql.len()).all(|end| Kind::of(&sql.as_bytes()[..end]).is_none_or(|it| it == kind)));
        }
    }
}
