//! The types that a time column can have.

use crate::sql::{Expr, parse_expr};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TimeType {
    /// `Date` or `Date32`. A date stands for the UTC day of that name.
    Date,
    /// `DateTime`, or with `digits` after the second, `DateTime64`.
    Instant { digits: Option<u32>, zone: Option<String> },
}

impl TimeType {
    /// Looks through `Nullable` and `LowCardinality`.
    pub fn parse(data_type: &str) -> Option<Self> {
        Self::of(&parse_expr(data_type).ok()?)
    }

    pub fn zone(&self) -> Option<&str> {
        if let Self::Instant { zone, .. } = self { zone.as_deref() } else { None }
    }

    /// A type is spelled like a name or a call.
    fn of(data_type: &Expr) -> Option<Self> {
        let (name, args) = match data_type {
            Expr::Name(parts) => (parts.first()?.as_str(), &[][..]),
            _ => data_type.as_call()?,
        };
        let zone = args.last().and_then(Expr::as_string);
        match name.to_ascii_lowercase().as_str() {
            "nullable" | "lowcardinality" => Self::of(args.first()?),
            "date" | "date32" => Some(Self::Date),
            "datetime" | "timestamp" if args.len() == usize::from(zone.is_some()) => {
                Some(Self::Instant { digits: None, zone })
            }
            "datetime64" => {
                let digits = args.first().map_or(Some(3), |digits| digits.as_integer()?.try_into().ok());
                Some(Self::Instant { digits: Some(digits.filter(|digits| *digits <= 9)?), zone })
            }
            _ => None,
        }
    }
}
