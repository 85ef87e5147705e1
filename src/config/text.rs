//! Text files as editors save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::Error;

const MAX_BYTES: u64 = 64 << 20;

/// Reads UTF-8 or UTF-16, drops a byte-order mark, and ends every line with `\n`.
pub fn read_text(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::in_file(path, format_args!("cannot be read: {error}")))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(Error::in_file(path, format_args!("is larger than {} MiB", MAX_BYTES >> 20)));
    }
    let text = decode(&bytes).map_err(|(line, cause)| Error {
        line,
        ..Error::in_file(path, format_args!("{cause}; save the file as UTF-8"))
    })?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

type Undecodable = (Option<usize>, &'static str);

fn decode(bytes: &[u8]) -> Result<String, Undecodable> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => Err((None, "this is UTF-32, or not text")),
        // Without a mark, the zero half of the first character tells the byte order.
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(String::from).map_err(|error| {
            let line = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
            (Some(line), "this line is not UTF-8, perhaps a Windows code page")
        }),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Undecodable> {
    let (pairs, odd) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>();
    text.ok().filter(|_| odd.is_empty()).ok_or((None, "this looks like UTF-16, but is damaged"))
}
