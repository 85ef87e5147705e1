//! How durations, addresses, names and shares are written in TOML.

use std::borrow::Cow;
use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use chrono_tz::{TZ_VARIANTS, Tz};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer, Serializer};

use super::nearest;
use crate::sql::TableName;

/// Far more than any use needs, and little enough to add to any instant.
const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 86_400);

/// A duration as text, such as `"90s"` or `"1h 30m"`, or as seconds.
///
/// Put `#[serde(with = "DurationText")]` on a `Duration`; it gives the schema too.
pub struct DurationText;

impl DurationText {
    pub fn parse(text: &str) -> Result<Duration, String> {
        let text = text.trim();
        if text.contains('M') {
            // humantime would read months.
            return Err(format!("{text:?} is ambiguous; write minutes as \"m\", and months in days"));
        }
        let parsed = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
        match parsed {
            Ok(duration) if duration <= MAX_DURATION => Ok(duration),
            Ok(_) => Err(format!("{text:?} is longer than 100 years")),
            Err(_) => {
                Err(format!("{text:?} is not a duration; write one like \"30s\", \"10m\", \"1h\" or \"7d\""))
            }
        }
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
        Self::parse(&deserializer.deserialize_any(DurationText)?).map_err(D::Error::custom)
    }

    pub fn serialize<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&humantime::format_duration(*duration))
    }

    /// The value as text, for keys that also take a word.
    pub fn text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
        deserializer.deserialize_any(DurationText)
    }
}

impl Visitor<'_> for DurationText {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a duration such as \"10m\", or whole seconds")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<String, E> {
        Ok(text.into())
    }

    fn visit_i64<E: Error>(self, seconds: i64) -> Result<String, E> {
        Ok(seconds.to_string())
    }

    fn visit_u64<E: Error>(self, seconds: u64) -> Result<String, E> {
        Ok(seconds.to_string())
    }
}

impl JsonSchema for DurationText {
    fn schema_name() -> Cow<'static, str> {
        "Duration".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "description": "A duration such as \"30s\", \"10m\", \"1h\" or \"7d\", or whole seconds.",
            "type": ["string", "integer"],
            "minimum": 0,
        })
    }
}

/// `host:port`, where the host may be a name.
pub fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    let text = deserializer.deserialize_str(AddressText)?;
    // Of a name's addresses, IPv4 is the one that every client tries.
    let found = text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| {
        D::Error::custom(format_args!(
            "{text:?} is not an address; write a host and a port, as in \"127.0.0.1:8124\""
        ))
    })
}

struct AddressText;

impl Visitor<'_> for AddressText {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a host and a port, as in \"127.0.0.1:8124\"")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<String, E> {
        Ok(text.into())
    }
}

/// An IANA time zone.
pub fn zone<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Tz, D::Error> {
    let text = String::deserialize(deserializer)?;
    text.parse().map_err(|_| match nearest(&text, TZ_VARIANTS.iter().map(|zone| zone.name())) {
        Some(name) => D::Error::custom(format_args!("unknown time zone {text:?}; did you mean {name:?}?")),
        None => {
            D::Error::custom(format_args!("unknown time zone {text:?}; write one like \"Europe/Berlin\""))
        }
    })
}

/// A number from 0 to 1.
pub fn share<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    let share = f64::deserialize(deserializer)?;
    if (0.0..=1.0).contains(&share) {
        Ok(share)
    } else {
        Err(D::Error::custom(format_args!("{share} is not a share from 0 to 1; 0.05 is one in twenty")))
    }
}

/// `database.table`. A part that holds a dot goes in backquotes.
pub fn table<'de, D: Deserializer<'de>>(deserializer: D) -> Result<TableName, D::Error> {
    parse_table(&String::deserialize(deserializer)?).map_err(D::Error::custom)
}

pub fn parse_table(text: &str) -> Result<TableName, String> {
    let parts = name_part(text.trim()).and_then(|(database, rest)| {
        let (table, rest) = name_part(rest.strip_prefix('.')?)?;
        rest.is_empty().then(|| TableName::new(database, table))
    });
    parts.ok_or_else(|| format!("{text:?} must name a database and a table, as in \"default.events\""))
}

/// One name, without its quotes, and what follows it.
fn name_part(text: &str) -> Option<(&str, &str)> {
    let (name, rest) = match text.chars().next()? {
        quote @ ('`' | '"') => text[1..].split_once(quote)?,
        _ => text.split_at(text.find('.').unwrap_or(text.len())),
    };
    (!name.is_empty()).then_some((name, rest))
}

/// A column's name, which may stand in backquotes as it does in SQL.
pub fn column<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    parse_column(&String::deserialize(deserializer)?).map_err(D::Error::custom)
}

fn parse_column(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    match text.strip_prefix('`').and_then(|text| text.strip_suffix('`')).unwrap_or(text) {
        "" => Err("must name a column"),
        name => Ok(name.into()),
    }
}

pub fn columns<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let texts = Vec::<String>::deserialize(deserializer)?;
    texts.iter().map(|text| parse_column(text).map_err(D::Error::custom)).collect()
}

pub fn some_column<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    column(deserializer).map(Some)
}

pub fn some_table<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<TableName>, D::Error> {
    table(deserializer).map(Some)
}

pub fn some_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    DurationText::deserialize(deserializer).map(Some)
}
