//! A request's target, read as ClickHouse reads it.

use std::borrow::Cow;

pub struct Param<'a> {
    /// `name=value`, as it was sent.
    pub raw: &'a [u8],
    pub name: Cow<'a, [u8]>,
    pub value: Cow<'a, [u8]>,
}

pub struct Url<'a> {
    pub path: &'a [u8],
    pub has_query: bool,
    pub params: Vec<Param<'a>>,
    /// False if ClickHouse would refuse it: for a byte outside ASCII, or for a `%` that starts no escape.
    pub is_valid: bool,
}

impl<'a> Url<'a> {
    pub fn parse(target: &'a [u8]) -> Self {
        let (path, query) = split(split(target, b'#').0, b'?');
        let mut url =
            Self { path, has_query: query.is_some(), params: Vec::new(), is_valid: target.is_ascii() };
        for raw in query.unwrap_or_default().split(|&byte| byte == b'&').filter(|raw| !raw.is_empty()) {
            let (name, value) = split(raw, b'=');
            match decode(name).zip(decode(value.unwrap_or_default())) {
                Some((name, value)) => url.params.push(Param { raw, name, value }),
                None => url.is_valid = false,
            }
        }
        url
    }

    /// The first value of that name.
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.params.iter().find(|param| *param.name == *name.as_bytes()).map(|param| &*param.value)
    }

    /// Whether the parameter is there, with any value that could mean yes.
    pub fn is_on(&self, name: &str) -> bool {
        self.params.iter().any(|it| *it.name == *name.as_bytes() && !matches!(&*it.value, b"0" | b"false"))
    }
}

fn split(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    memchr::memchr(separator, text).map_or((text, None), |at| (&text[..at], Some(&text[at + 1..])))
}

fn decode(text: &[u8]) -> Option<Cow<'_, [u8]>> {
    if memchr::memchr2(b'%', b'+', text).is_none() {
        return Some(text.into());
    }
    let mut decoded = Vec::with_capacity(text.len());
    let mut bytes = text.iter();
    while let Some(&byte) = bytes.next() {
        let mut digit = || char::from(*bytes.next()?).to_digit(16);
        decoded.push(match byte {
            b'+' => b' ',
            b'%' => (digit()? * 16 + digit()?) as u8,
            _ => byte,
        });
    }
    Some(decoded.into())
}
