//! What commands print on standard output.

use std::fmt::Display;
use std::io::{Write, stdout};

use comfy_table::{Table, presets};
use serde::Serialize;

/// Unlike `println!`, this does not panic when the reader has gone, as in `preagg jobs | head`.
pub fn line(text: impl Display) {
    let _ = writeln!(stdout(), "{text}");
}

pub fn json(report: &impl Serialize) {
    line(serde_json::to_string_pretty(report).expect("reports have only string keys"));
}

/// Aligned columns without borders.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    line(table.trim_fmt());
}
