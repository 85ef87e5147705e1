//! Instants as people write them in commands and requests.

use chrono::{DateTime, NaiveDate, NaiveDateTime, TimeDelta, TimeZone};
use chrono_tz::Tz;

/// A date, or a date and a time, in `zone` unless it has an offset; or Unix seconds.
pub fn parse_instant(text: &str, zone: Tz) -> Result<i64, String> {
    let text = text.trim();
    let with_offset = || DateTime::parse_from_rfc3339(text).ok().map(|at| at.timestamp());
    // Fewer digits are more likely a date without dashes, and more are milliseconds.
    let seconds = || text.parse().ok().filter(|_| (9..=10).contains(&text.len()));
    parse_local(text).map(|at| in_zone(at, zone)).or_else(with_offset).or_else(seconds).ok_or_else(|| {
        format!(
            "{text:?} is not a time; write one like \"2026-01-31\", \"2026-01-31 12:00:00\" or \
             \"2026-01-31T12:00:00+01:00\""
        )
    })
}

pub(super) fn parse_local(text: &str) -> Option<NaiveDateTime> {
    let joined = text.replacen(' ', "T", 1);
    let minutes = || NaiveDateTime::parse_from_str(&joined, "%Y-%m-%dT%H:%M").ok();
    let at = text
        .parse::<NaiveDate>()
        .ok()
        .map(NaiveDateTime::from)
        .or_else(|| joined.parse().ok())
        .or_else(minutes);
    at.filter(|at| (1900..=9999).contains(&chrono::Datelike::year(at)))
}

/// The first instant that shows `at`, or the hour after it where a clock change skips it.
pub(super) fn in_zone(at: NaiveDateTime, zone: Tz) -> i64 {
    let first = |at| zone.from_local_datetime(&at).earliest().map(|at| at.timestamp());
    first(at).or_else(|| first(at + TimeDelta::hours(1))).unwrap_or_else(|| at.and_utc().timestamp())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_without_an_offset_is_local() {
        for text in
            ["2026-02-10", "2026-02-10 00:00", "2026-02-10T00:00:00", "2026-02-09T15:00:00Z", "1770649200"]
        {
            assert_eq!(parse_instant(text, Tz::Asia__Tokyo), Ok(1_770_649_200), "{text}");
        }
        for text in ["", "yesterday", "20260210", "1770649200000", "2026-02-30", "26-02-10"] {
            assert!(parse_instant(text, Tz::UTC).is_err(), "{text}");
        }
    }
}
