//! Decides what to do with each query: gathers facts, asks the planner, and has jobs fill what is missing.

mod decision;

pub use decision::{Action, Decision, Live, ReadEnd, Receipt};

use crate::reason::Reason;
use crate::request::{Login, Request};

pub struct Engine {}

impl Engine {
    /// Whether any rule could apply to SQL, or to the value of a parameter, that holds this text.
    pub fn concerns(&self, _text: &[u8]) -> bool {
        false
    }

    /// May wait for a fill. Dropping the future leaves the fill running.
    pub async fn decide(&self, _request: &Request) -> Decision {
        Decision::pass(Reason::NoRule)
    }

    pub fn finished(&self, _receipt: Receipt, _end: ReadEnd) {}

    /// A statement other than a SELECT runs in this login's session, and may change its state.
    pub fn session_changed(&self, _login: &Login) {}
}
