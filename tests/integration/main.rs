//! Tests of the built binary against real servers, a module per topic. `tests/run` installs what they need.

mod access;
mod answers;
mod generated;
mod harness;
mod jobs;
mod plans;
mod rules;
mod servers;
