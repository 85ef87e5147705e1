//! The server's functions.

use std::collections::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FunctionKind {
    Aggregate,
    /// The same arguments give the same result, for any caller and at any time.
    Deterministic,
    /// Reads the clock, chance, the caller, a dictionary or neighbouring rows.
    Volatile,
    /// Hides an expression that may change at any time.
    UserDefined,
}

/// A row of `system.functions`.
#[derive(Clone, Debug)]
pub struct Function {
    pub name: String,
    pub kind: FunctionKind,
    pub ignores_case: bool,
    pub alias_to: Option<String>,
}

/// An aggregate function taken apart: `sumDistinctIf` is `sum` with `Distinct` and then `If`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AggregateName<'a> {
    pub base: &'a str,
    pub combinators: Vec<&'static str>,
}

/// `SimpleState` and `OrNull` come before the names that they end in.
const COMBINATORS: &[&str] = &[
    "If",
    "Distinct",
    "Array",
    "Map",
    "SimpleState",
    "State",
    "Merge",
    "OrNull",
    "OrDefault",
    "ForEach",
    "Resample",
    "ArgMin",
    "ArgMax",
    "Tuple",
];

#[derive(Debug, Default)]
pub struct Functions {
    by_name: HashMap<String, Function>,
    by_lower_case: HashMap<String, String>,
}

impl Functions {
    pub fn new(functions: impl IntoIterator<Item = Function>) -> Self {
        let mut all = Self::default();
        for function in functions {
            if function.ignores_case {
                all.by_lower_case.insert(function.name.to_ascii_lowercase(), function.name.clone());
            }
            all.by_name.insert(function.name.clone(), function);
        }
        all
    }

    /// The function that `name` stands for, under its own name.
    pub fn get(&self, name: &str) -> Option<&Function> {
        let function = match self.by_name.get(name) {
            Some(function) => function,
            None => self.by_name.get(self.by_lower_case.get(&name.to_ascii_lowercase())?)?,
        };
        Some(function.alias_to.as_ref().and_then(|target| self.by_name.get(target)).unwrap_or(function))
    }

    pub fn is_built_in(&self, name: &str) -> bool {
        self.get(name)
            .map_or_else(|| self.aggregate(name).is_some(), |it| it.kind != FunctionKind::UserDefined)
    }

    pub fn aggregate(&self, mut name: &str) -> Option<AggregateName<'_>> {
        let mut combinators = Vec::new();
        loop {
            if let Some(function) = self.get(name) {
                combinators.reverse();
                let is_aggregate = function.kind == FunctionKind::Aggregate;
                return is_aggregate.then_some(AggregateName { base: &function.name, combinators });
            }
            let combinator = COMBINATORS.iter().find(|suffix| name.ends_with(*suffix))?;
            name = &name[..name.len() - combinator.len()];
            combinators.push(*combinator);
            if combinators.len() > COMBINATORS.len() {
                return None;
            }
        }
    }
}

impl AggregateName<'_> {
    pub fn full(&self) -> String {
        format!("{}{}", self.base, self.combinators.concat())
    }
}

/// Whether a function is volatile by its name, for servers whose `system.functions` does not say.
pub fn is_known_volatile(name: &str) -> bool {
    const PREFIXES: &str = "__ addressTo arrayPartial arrayRandom arrayShuffle auth block build catboost \
        connection cur default dict displayName dumpColumn enabled evalML file fqdn fullHostName fuzz generate get \
        globalVariable hasColumnInTable hasThreadFuzzer hostName initial isConstant joinGet localTime \
        lowCardinality naiveBayes neighbor now obfuscate query_id queryID rand region revision rowNumber running \
        server session shard showCertificate tcpPort toColumnTypeName transaction uptime utc zookeeper";
    const NAMES: &str = "database schema timezone today user uuid version yesterday dateTimeToUUIDv7";
    let starts_with =
        |prefix: &str| name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
    PREFIXES.split_whitespace().any(starts_with)
        || NAMES.split(' ').any(|known| known.eq_ignore_ascii_case(name))
}
