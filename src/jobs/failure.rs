//! What a failed INSERT says about the next one.

use crate::warehouse::{Error, is_missing_table};

const MAX_NOTE_CHARS: usize = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The same job may well succeed.
    Passing,
    /// A table is gone, probably ours, or the rows that a tier was to merge.
    Lost,
    /// A job over fewer windows may succeed.
    TooWide,
    /// It would fail again: syntax, types, grants and whatever we do not know.
    Recurring,
}

const MEMORY_LIMIT_EXCEEDED: u32 = 241;

const LIMITS: &[u32] = &[
    158, // TOO_MANY_ROWS
    159, // TIMEOUT_EXCEEDED
    160, // TOO_SLOW
    173, // CANNOT_ALLOCATE_MEMORY
    191, // SET_SIZE_LIMIT_EXCEEDED
    MEMORY_LIMIT_EXCEEDED,
    307, // TOO_MANY_BYTES
    396, // TOO_MANY_ROWS_OR_BYTES
    565, // TOO_MANY_PARTITIONS
];

const PASSING: &[u32] = &[
    3,    // UNEXPECTED_END_OF_FILE
    32,   // ATTEMPT_TO_READ_AFTER_EOF
    202,  // TOO_MANY_SIMULTANEOUS_QUERIES
    203,  // NO_FREE_CONNECTION
    209,  // SOCKET_TIMEOUT
    210,  // NETWORK_ERROR
    236,  // ABORTED
    242,  // TABLE_IS_READ_ONLY
    252,  // TOO_MANY_PARTS
    279,  // ALL_CONNECTION_TRIES_FAILED
    285,  // TOO_FEW_LIVE_REPLICAS
    286,  // UNSATISFIED_QUORUM_FOR_PREVIOUS_WRITE
    319,  // UNKNOWN_STATUS_OF_INSERT
    369,  // ALL_REPLICAS_ARE_STALE
    394,  // QUERY_WAS_CANCELLED
    439,  // CANNOT_SCHEDULE_TASK
    473,  // DEADLOCK_AVOIDED
    499,  // S3_ERROR
    519,  // NO_REMOTE_SHARD_AVAILABLE
    735,  // QUERY_WAS_CANCELLED_BY_CLIENT
    745,  // SERVER_OVERLOADED
    999,  // KEEPER_EXCEPTION
    1000, // POCO_EXCEPTION
];

const TABLE_IS_DROPPED: u32 = 218;

pub fn cause(error: &Error) -> Cause {
    match error.code() {
        None if matches!(error, Error::Timeout) => Cause::TooWide,
        None => Cause::Passing,
        Some(code) if code == TABLE_IS_DROPPED || is_missing_table(error) => Cause::Lost,
        Some(_) if error.to_string().contains("DB::Exception: preagg: stored rows are missing") => {
            Cause::Lost
        }
        // The whole server was short of memory, which may be another query's doing.
        Some(MEMORY_LIMIT_EXCEEDED) if error.to_string().contains("(total)") => Cause::Passing,
        Some(code) if LIMITS.contains(&code) => Cause::TooWide,
        Some(code) if PASSING.contains(&code) => Cause::Passing,
        Some(_) => Cause::Recurring,
    }
}

/// The start of an error, on one line, for the store and the log.
pub fn note(error: &impl ToString) -> String {
    error.to_string().chars().take(MAX_NOTE_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}
