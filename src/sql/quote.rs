//! The one place where text becomes part of SQL.

use std::fmt::{self, Display, Write};

/// `text` as a string literal.
pub fn string(text: &str) -> impl Display {
    fmt::from_fn(move |f| quoted(f, text, '\''))
}

/// `name` as one identifier, whatever it holds.
pub fn identifier(name: &str) -> impl Display {
    fmt::from_fn(move |f| quoted(f, name, '`'))
}

/// `text` as the value of a server-side parameter of type `String`, which ClickHouse reads as TSV.
pub fn parameter(text: &str) -> String {
    text.replace('\\', "\\\\").replace('\t', "\\t").replace('\n', "\\n").replace('\r', "\\r")
}

/// An instant as a `DateTime` constant that means the same in every session.
pub fn instant(seconds: i64) -> impl Display {
    fmt::from_fn(move |f| write!(f, "toDateTime({seconds}, 'UTC')"))
}

fn quoted(f: &mut fmt::Formatter<'_>, text: &str, quote: char) -> fmt::Result {
    f.write_char(quote)?;
    for c in text.chars() {
        match c {
            '\\' => f.write_str("\\\\")?,
            '\0' => f.write_str("\\0")?,
            '\n' => f.write_str("\\n")?,
            '\r' => f.write_str("\\r")?,
            // Our own tokenizer reads a doubled backtick, but not an escaped one.
            '`' if quote == '`' => f.write_str("``")?,
            c if c == quote => write!(f, "\\{c}")?,
            c => f.write_char(c)?,
        }
    }
    f.write_char(quote)
}
