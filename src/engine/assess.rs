//! What rules that are not in force would do for a query.

use std::sync::Arc;

use super::Engine;
use super::plan::Declined;
use crate::config::Rules;
use crate::reason::Decline;
use crate::request::Request;
use crate::time::Range;

impl Engine {
    /// The share of the query's time ranges that `rules` would store. Plans as the proxy's account, and changes nothing.
    pub async fn assess(&self, request: &Request, rules: Arc<Rules>) -> Result<f64, Decline> {
        let mut question = self.question(request, None).await?;
        question.rules = rules;
        let plan = self.plan(question).await.map_err(|Declined { why, .. }| why)?;
        let mut shares = 0.0;
        for part in &plan.parts {
            let ranges = self.ranges(&plan.question, &plan.settings, plan.key, &part.candidate).await?;
            // A range that means "all time" starts long before the data.
            let start = part.spans.first().map_or(0, |span| span.start - part.layout.grid.width());
            let read = ranges.iter().map(|range| range.intersect(Range::new(start, plan.question.now)));
            let read: i64 = read.filter(|range| !range.is_empty()).map(Range::seconds).sum();
            let stored: i64 = part.spans.iter().map(|span| span.seconds()).sum();
            shares += (stored as f64 / read.max(1) as f64).min(1.0);
        }
        Ok(shares / (plan.parts.len() + plan.declined.len()) as f64)
    }
}
