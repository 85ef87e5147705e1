//! Taking a shape on: its row in the store and its table in ClickHouse.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::job::Status;
use super::ledger::Ledger;
use super::memory::{Admission, Slot};
use super::{Jobs, Work, failure, now};
use crate::reason::{Decline, Reason};

/// How long a refusal is repeated from memory.
const REFUSAL: Duration = Duration::from_secs(2);

impl Jobs {
    /// Registers the shape and creates its table, unless it rests or its rule is full. From memory when known.
    pub async fn prepare(&self, work: &Work) -> Result<(), Decline> {
        let slot = self.memory.slot(&work.shape.id);
        if is_admitted(&slot, work, &*self.memory.current(&slot).await?)? {
            return Ok(());
        }
        let _mending = slot.mending.lock().await;
        if is_admitted(&slot, work, &slot.last())? {
            return Ok(());
        }
        // Ready jobs show that the table exists, which spares a cluster its slow DDL. An audit finds out if not.
        let create = slot.last().fills(Status::Ready).next().is_none();
        self.admit(&slot, work, create).await.inspect_err(|why| {
            if why.reason != Reason::StoreDown {
                slot.admission.lock().refused =
                    Some((work.rule.clone(), Instant::now() + REFUSAL, why.clone()));
            }
        })
    }

    /// The caller holds `slot.mending`.
    pub(super) async fn admit(&self, slot: &Arc<Slot>, work: &Work, create: bool) -> Result<(), Decline> {
        if !self.store.register(work).await? {
            let Work { rule, policy, .. } = work;
            return Err(Reason::MaxShapes.because(format_args!("rule {rule} has {}", policy.max_shapes)));
        }
        let incarnation = self.memory.latest(slot).await?.state.incarnation;
        if create && work.policy.own_table {
            self.storage.create(&work.shape).await.map_err(|error| {
                let note = failure::note(&error);
                tracing::warn!(table = %work.shape.table, error = note, "cannot create a table for stored results");
                Reason::FillFailed.because(format_args!("cannot create {}: {note}", work.shape.table))
            })?;
        }
        let mut admission = slot.admission.lock();
        if admission.incarnation != incarnation {
            *admission = Admission { incarnation, ..Admission::default() };
        }
        if !admission.rules.contains(&work.rule) {
            admission.rules.push(work.rule.clone());
        }
        admission.has_table = true;
        Ok(())
    }
}

fn is_admitted(slot: &Slot, work: &Work, ledger: &Ledger) -> Result<bool, Decline> {
    let mut admission = slot.admission.lock();
    if let Some(why) = ledger.barred(now()) {
        // Clean-up may drop the table before the rest is over.
        admission.has_table = false;
        return Err(why.clone());
    }
    if admission.has_table
        && admission.incarnation == ledger.state.incarnation
        && admission.rules.contains(&work.rule)
    {
        return Ok(true);
    }
    match &admission.refused {
        Some((rule, until, why)) if *rule == work.rule && Instant::now() < *until => Err(why.clone()),
        _ => Ok(false),
    }
}
