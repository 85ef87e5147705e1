//! A file of statements.

use super::lexer::tokenize_start;

/// Tokens take many times the room of their text, so a script is read a piece at a time.
const PIECE_BYTES: usize = 64 << 10;

/// Each statement with the number of its first line, and without the comments around it.
///
/// A quote or a comment that is never closed takes the rest of the script into its statement.
pub fn statements(script: &str) -> Vec<(usize, &str)> {
    let (mut spans, mut done, mut length) = (Vec::new(), 0, PIECE_BYTES);
    loop {
        let end = script.ceil_char_boundary(done + length);
        let (tokens, mistake) = tokenize_start(&script[done..end]);
        let whole = tokens.iter().rposition(|token| token.is(";")).map_or(0, |at| at + 1);
        let (offset, is_last) = (done, end == script.len());
        let taken = if is_last && mistake.is_none() { &tokens[..] } else { &tokens[..whole] };
        for statement in taken.split(|token| token.is(";")) {
            let ends = statement.first().zip(statement.last());
            spans.extend(ends.map(|(first, last)| offset + first.start..offset + last.end()));
        }
        done += taken.last().map_or(0, |token| token.end());
        if is_last {
            spans.extend(mistake.map(|_| end - script[done..].trim_start().len()..end));
            break;
        }
        length = if whole == 0 { length * 2 } else { PIECE_BYTES };
    }
    let (mut line, mut counted) = (1, 0);
    let numbered = spans.into_iter().map(|span| {
        line += script[std::mem::replace(&mut counted, span.start)..span.start].matches('\n').count();
        (line, &script[span])
    });
    numbered.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splits_only_at_semicolons_that_are_tokens() {
        let script = "-- a; b\nSELECT ';', `;` /* ; */ + 1;;\n\n# c; d\nSELECT $$;$$, 'it\\'s;'\n-- end;";
        assert_eq!(statements(script), [(2, "SELECT ';', `;` /* ; */ + 1"), (5, "SELECT $$;$$, 'it\\'s;'")]);
        assert_eq!(statements("SELECT 1;\nSELECT 'a; DROP b;"), [(1, "SELECT 1"), (2, "SELECT 'a; DROP b;")]);
        assert_eq!(statements(" \n"), []);
    }

    #[test]
    fn reads_across_pieces() {
        let long = format!("SELECT '{}'", "é;".repeat(PIECE_BYTES));
        let script = format!("{}{long};\nSELECT 2", "SELECT ';';\n".repeat(10_000));
        let found = statements(&script);
        assert!(found[..10_000].iter().all(|(_, sql)| *sql == "SELECT ';'"));
        assert_eq!(found[10_000..], [(10_001, long.as_str()), (10_002, "SELECT 2")]);
    }
}
