//! The life of one request: read it, ask the engine, send it on, and fall back if need be.

use std::ops::ControlFlow::{self, Break, Continue};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use http::Response;
use http::header::ORIGIN;
use hyper::body::Incoming;
use tracing::{debug, error};

use super::Proxy;
use super::answer::{Answer, Refusal, Stream};
use super::peek::{self, Interrupted, Peek};
use super::read::{Content, Envelope};
use super::socket::Turn;
use super::triage::{Next, Triage};
use crate::clickhouse::code;
use crate::engine::{self, Action, Decision, DirectQuery, Engine, ReadEnd, Speculation};
use crate::metrics::PassedQueries;
use crate::reason::{Outcome, Reason};
use crate::request::{Login, Request};
use crate::sql::StatementKind;
use crate::upstream::{self, Affinity, Arrival, Exchange, Head, Message, Payload, Summary, Upstream};

/// The errors after which the original query is not tried. A second run would restart a query that was killed,
/// or double the client's time limit.
const FINAL_ERRORS: [u32; 3] =
    [code::TIMEOUT_EXCEEDED, code::QUERY_WAS_CANCELLED, code::QUERY_WAS_CANCELLED_BY_CLIENT];

/// The least time between progress headers. The first one fixes the status as 200, so a short wait should send none:
/// an error can then still have its own status.
const MIN_PROGRESS_INTERVAL: Duration = Duration::from_millis(500);

/// ClickHouse answers a query a moment before it gives up its place, its id and its session. The query that follows one
/// of ours may be refused for that, before it has begun to run, and is then sent again after these many milliseconds.
const COLLISIONS: [u32; 3] = [
    code::TOO_MANY_SIMULTANEOUS_QUERIES,
    code::QUERY_WITH_SAME_ID_IS_ALREADY_RUNNING,
    code::SESSION_IS_LOCKED,
];
const COLLISION_PAUSES: [u64; 4] = [5, 15, 40, 100];

/// What became of a request.
struct Verdict {
    outcome: Outcome,
    reason: Option<Reason>,
    rule: Option<Arc<str>>,
}

impl Verdict {
    fn pass(reason: Reason) -> Self {
        Self { outcome: Outcome::Pass, reason: Some(reason), rule: None }
    }

    /// Reads the failure to its end, which frees the query's id and session for the second try.
    async fn fall_back(&mut self, failed: Sent, code: Option<u32>) {
        debug!(code, rule = self.rule.as_deref(), "a rewritten query failed");
        discard::<()>(failed).await;
        (self.outcome, self.reason) = (Outcome::Fallback, Some(Reason::ReadFailed));
    }
}

/// Tells the engine that a session may change: when it is made, and again when it is dropped.
pub struct SessionChange(Arc<Engine>, Box<Login>);

impl SessionChange {
    fn new(engine: &Arc<Engine>, login: Login) -> Self {
        engine.session_changed(&login);
        Self(engine.clone(), login.into())
    }
}

impl Drop for SessionChange {
    fn drop(&mut self) {
        self.0.session_changed(&self.1);
    }
}

struct Relay<'a> {
    proxy: &'a Proxy,
    envelope: &'a Envelope<'a>,
    turn: &'a Turn,
    body: Peek,
    /// The request changes nothing, so it may be sent again if a pooled connection turns out to be closed.
    is_repeatable: bool,
    /// The proxy may have sent queries of its own for this request, in the same name.
    follows_own_queries: bool,
    change: Option<SessionChange>,
}

pub async fn handle(proxy: &Proxy, envelope: &Envelope<'_>, body: Incoming, turn: Turn) -> Response<Stream> {
    let started = Instant::now();
    if envelope.may_be_query() {
        proxy.upstream.note_client_query();
    }
    let body = Peek::new(envelope, body, proxy.body_budget.charge());
    let mut relay = Relay {
        proxy,
        envelope,
        turn: &turn,
        body,
        is_repeatable: false,
        follows_own_queries: false,
        change: None,
    };
    let (mut verdict, answer) = relay.run().await;
    if let Err(Refusal::Upstream(error @ (upstream::Error::Unreachable(_) | upstream::Error::Broken(_)))) =
        &answer
    {
        debug!(%error, "no answer from ClickHouse");
        verdict.reason = Some(Reason::UpstreamDown);
    }
    let mut answer = answer.unwrap_or_else(Answer::refused);
    if envelope.may_be_query() {
        proxy.metrics.query(verdict.outcome, verdict.rule.as_ref(), verdict.reason, started.elapsed());
        debug!(outcome = verdict.outcome.code(), reason = verdict.reason.map(Reason::code), rule = verdict.rule.as_deref(), elapsed = ?started.elapsed(), "answering");
        answer.header("X-Preagg", verdict.outcome.code());
        if let Some(reason) = verdict.reason {
            answer.header("X-Preagg-Reason", reason.code());
        }
    }
    if answer.is_own() && envelope.headers.contains_key(ORIGIN) {
        answer.header("Access-Control-Allow-Origin", "*");
    }
    answer.header("Keep-Alive", &proxy.keep_alive);
    let change = relay.change;
    answer.into_response(turn, change).await
}

type Handled = (Verdict, Result<Answer, Refusal>);
type Sent = Result<(Head, Exchange), upstream::Error>;

/// Reads an answer to its end, which frees the query's id and its session. It gives nothing.
async fn discard<T>(sent: Sent) -> Option<T> {
    if let Ok((_, mut exchange)) = sent {
        let _ = exchange.drain().await;
    }
    None
}

fn relayed(sent: Sent) -> Result<Answer, Refusal> {
    sent.map(|(head, exchange)| Answer::relayed(head, exchange)).map_err(Refusal::Upstream)
}

impl Relay<'_> {
    async fn run(&mut self) -> Handled {
        match self.inspect().await {
            Break(handled) => handled,
            Continue(reason) => {
                let started = Instant::now();
                let (verdict, sent) = (Verdict::pass(reason), self.send_original().await);
                let (envelope, start) = (self.envelope, &self.body.start);
                if reason == Reason::NoRule
                    && started.elapsed() >= PassedQueries::SLOW
                    && !Triage::is_costly(envelope, start)
                    && let Ok(content) = envelope.content(start)
                {
                    self.record_passed(&String::from_utf8_lossy(&content.sql), &verdict, started);
                }
                (verdict, relayed(sent))
            }
        }
    }

    /// Tells the status page about a SELECT that was answered from the source.
    fn record_passed(&self, sql: &str, verdict: &Verdict, started: Instant) {
        if let (Outcome::Pass | Outcome::Fallback, Some(reason)) = (verdict.outcome, verdict.reason) {
            let now = chrono::Utc::now().timestamp();
            self.proxy.metrics.passed().record(sql, reason, verdict.rule.as_ref(), started.elapsed(), now);
        }
    }

    /// Reads the request, and handles it if it concerns the engine. Otherwise gives the reason to send it as it came,
    /// and by then has freed all that it decoded.
    async fn inspect(&mut self) -> ControlFlow<Handled, Reason> {
        let (proxy, envelope) = (self.proxy, self.envelope);
        let mut unread = None;
        if !envelope.is_plain_query() || self.body.lacks_length(envelope) {
            unread = Some(Reason::Endpoint);
        } else if let Err(interrupted) = self.body.read(envelope, proxy.config.idle_timeout).await {
            if let Interrupted::Client(error) = interrupted {
                return Break((
                    Verdict::pass(Reason::Unreadable),
                    relayed(Err(upstream::Error::Client(error))),
                ));
            }
            unread = Some(Reason::Overloaded);
        }
        let (start, is_whole, kind) = (self.body.start.clone(), self.body.is_whole(), self.body.kind);
        let Triage { kind, is_repeatable, mut next } = match (unread, kind) {
            (_, Some(StatementKind::Stateful | StatementKind::Other)) => {
                Triage::pass(kind, Reason::NotSelect)
            }
            (Some(reason), _) => Triage::pass(kind, reason),
            (None, _) => {
                let triage =
                    || Triage::of(envelope, &start, is_whole, kind, |text| proxy.engine.concerns(text));
                let triage = peek::decode(Triage::is_costly(envelope, &start), triage).await;
                triage.unwrap_or_else(|reason| Triage::pass(kind, reason))
            }
        };
        (self.body.kind, self.is_repeatable) = (kind, is_repeatable);
        self.watch_session();

        // A small compressed body can decode to a large text, which is then held for as long as the query waits.
        let mut charge = proxy.body_budget.charge();
        if !charge.cover(next.size()) {
            next = Next::Pass(Reason::Overloaded);
        }
        // The futures below are boxed, to keep the engine's state out of the futures of requests that just pass.
        let reason = match next {
            Next::Decide(content, request) => {
                let started = Instant::now();
                let (verdict, answer) = Box::pin(self.accelerate(&content, *request)).await;
                if answer.is_ok() {
                    self.record_passed(&String::from_utf8_lossy(&content.sql), &verdict, started);
                }
                return Break((verdict, answer));
            }
            Next::Kill(request) => {
                return Break((Verdict::pass(Reason::NotSelect), Box::pin(self.kill(&request)).await));
            }
            Next::Guard(text, reason) => {
                let (login, why) = (envelope.login(), reason.into());
                if let Err(refusal) = Box::pin(proxy.engine.guard_unparsed(&text, Some(&login), &why)).await {
                    let verdict = Verdict {
                        outcome: Outcome::Reject,
                        reason: Some(refusal.reason),
                        rule: Some(refusal.rule),
                    };
                    return Break((verdict, Err(Refusal::Guard(refusal.message))));
                }
                reason
            }
            // Passing such a query would let anyone get round the guards, by first using up the budget.
            Next::Pass(Reason::Overloaded) if self.may_concern_guards() => {
                let verdict = Verdict { outcome: Outcome::Reject, ..Verdict::pass(Reason::Overloaded) };
                return Break((verdict, Err(Refusal::Overloaded)));
            }
            Next::Pass(reason) => reason,
        };
        Continue(reason)
    }

    fn may_concern_guards(&self) -> bool {
        matches!(self.body.kind, None | Some(StatementKind::Select))
            && !self.proxy.rules.load().guard.is_empty()
    }

    /// Tells the engine and the comparisons if this request may change its session.
    fn watch_session(&mut self) {
        let (envelope, kind) = (self.envelope, self.body.kind);
        if envelope.url.get("session_id").is_some()
            && (kind != Some(StatementKind::Select) || envelope.url.is_on("close_session"))
        {
            self.change = Some(SessionChange::new(&self.proxy.engine, envelope.login()));
            if kind == Some(StatementKind::Stateful) {
                self.proxy.shadow.session_has_state(&envelope.login());
            }
        }
    }

    async fn kill(&mut self, request: &Request) -> Result<Answer, Refusal> {
        let has_killed = self.proxy.waiting.kill(request);
        match self.send_original().await {
            Ok((head, mut exchange)) if has_killed && head.exception == Some(code::NOTHING_TO_KILL) => {
                let _ = exchange.drain().await;
                Ok(Answer::empty())
            }
            sent => relayed(sent),
        }
    }

    async fn accelerate(&mut self, content: &Content<'_>, request: Request) -> Handled {
        self.follows_own_queries = true;
        let (decision, speculated) = match self.speculate(&request).await {
            Some(Speculation::Pass { why, timed }) => (Some(Decision { timed, ..why.into() }), None),
            Some(Speculation::Read { sql, now }) => {
                let read = async {
                    let started = Instant::now();
                    (self.send_sql(content, &sql, true).await, started.elapsed())
                };
                let (decision, read) = tokio::join!(self.decide(&request, Some(now)), read);
                let is_confirmed = matches!(&decision, Some(Decision { action: Action::Stored { sql: wanted, .. }, .. }) if *wanted == sql);
                (decision, if is_confirmed { Some(read) } else { discard(read.0).await })
            }
            None => (self.decide(&request, None).await, None),
        };
        let Some(Decision { outcome, reason, rule, action, shadow_tasks, timed }) = decision else {
            return (Verdict::pass(Reason::Killed), Err(Refusal::Killed));
        };
        let started = Instant::now();
        let (verdict, answer) =
            self.act(content, Verdict { outcome, reason, rule }, action, speculated).await;
        // Comparisons are queued only now, so that none competes with the query that it is for.
        if let Ok(answer) = &answer
            && answer.is_success()
        {
            timed
                .into_iter()
                .for_each(|key| self.proxy.engine.timed(key, started.elapsed(), answer.read_rows()));
            shadow_tasks.into_iter().for_each(|task| self.proxy.shadow.submit(&request, task));
        }
        (verdict, answer)
    }

    /// Progress headers would settle the status of the answer before the speculation is confirmed, so they rule it out.
    async fn speculate(&self, request: &Request) -> Option<Speculation> {
        if request.settings.contains_key("send_progress_in_http_headers") {
            return None;
        }
        AssertUnwindSafe(engine::speculate(&self.proxy.engine, request)).catch_unwind().await.ok()?
    }

    /// `speculated` is the answer to the read that `action` asks for, and its time, if that has been sent already.
    async fn act(
        &mut self,
        content: &Content<'_>,
        mut verdict: Verdict,
        action: Action,
        speculated: Option<(Sent, Duration)>,
    ) -> Handled {
        let direct = match action {
            Action::Reject(message) => return (verdict, Err(Refusal::Guard(message))),
            Action::Direct(direct) => direct,
            Action::Attempt { first, fallback } => {
                let sent = self.send_direct(content, &first).await;
                let head = sent.as_ref().ok().map(|(head, _)| head);
                let code = head.and_then(|head| head.exception);
                if head.is_some_and(Head::succeeded) || code.is_some_and(|code| FINAL_ERRORS.contains(&code))
                {
                    return (verdict, relayed(sent));
                }
                verdict.fall_back(sent, code).await;
                fallback
            }
            Action::Stored { sql, rows, fallback, receipt } => {
                let started = Instant::now();
                let (sent, elapsed) = match speculated {
                    Some(speculated) => speculated,
                    None => (self.send_sql(content, &sql, true).await, started.elapsed()),
                };
                let head = sent.as_ref().ok().map(|(head, _)| head);
                let code = head.and_then(|head| head.exception);
                let summary =
                    head.filter(|head| head.succeeded()).map(|head| head.summary().unwrap_or_default());
                if let Some(Summary { read_rows, result_rows, .. }) = summary
                    && rows.is_none_or(|rows| rows == result_rows)
                {
                    let end = ReadEnd::Answered { elapsed, read_rows, result_rows };
                    self.proxy.engine.finished(receipt, end);
                    return (verdict, relayed(sent));
                }
                let cause = receipt.cause(code);
                self.proxy.engine.finished(receipt, ReadEnd::Failed { code });
                if code.is_some_and(|code| FINAL_ERRORS.contains(&code)) {
                    return (verdict, relayed(sent));
                }
                verdict.fall_back(sent, code).await;
                verdict.reason = Some(cause);
                fallback
            }
        };
        (verdict, relayed(self.send_direct(content, &direct).await))
    }

    async fn send_direct(&mut self, content: &Content<'_>, direct: &DirectQuery) -> Sent {
        if let Some(upstream) =
            direct.upstream.as_ref().and_then(|name| self.proxy.other_upstreams.get(&**name))
        {
            match self.send_elsewhere(upstream, content, direct).await {
                Err(error @ upstream::Error::Unreachable(_)) => debug!(%error, "the main upstream stands in"),
                sent => return sent,
            }
        }
        match &direct.sql {
            Some(sql) => self.send_sql(content, sql, false).await,
            None => self.send_original().await,
        }
    }

    async fn send_elsewhere(
        &mut self,
        upstream: &Upstream,
        content: &Content<'_>,
        direct: &DirectQuery,
    ) -> Sent {
        let Some(sql) = &direct.sql else {
            let payload = self.body.payload();
            return self.send(upstream, self.envelope.target, self.envelope.headers, payload).await;
        };
        let other = self.envelope.with_sql(content, sql, false);
        self.send(upstream, &other.target, &other.headers, Payload::Whole(other.body)).await
    }

    /// Asks the engine what to do. Gives `None` if the query was killed while it waited.
    async fn decide(&self, request: &Request, now: Option<i64>) -> Option<Decision> {
        let waiting = self.envelope.query_id().map(|id| self.proxy.waiting.enter(&request.login, id));
        let killed = async {
            match &waiting {
                Some(waiting) => waiting.killed().await,
                None => std::future::pending().await,
            }
        };
        let decision = AssertUnwindSafe(self.proxy.engine.decide(request, now)).catch_unwind();
        tokio::select! {
            biased;
            () = killed => None,
            decision = decision => Some(decision.unwrap_or_else(|_| {
                error!("the engine panicked, so the query is passed through");
                Decision::pass(Reason::Internal)
            })),
            never = self.report_waiting(request) => match never {},
        }
    }

    /// Sends progress headers while the engine works, if the client asked for them to keep its connection from
    /// timing out.
    async fn report_waiting(&self, request: &Request) -> std::convert::Infallible {
        let setting = |name| request.settings.get(name).map(String::as_str);
        if !setting("send_progress_in_http_headers")
            .is_some_and(|it| it == "1" || it.eq_ignore_ascii_case("true"))
        {
            return std::future::pending().await;
        }
        let asked = setting("http_headers_progress_interval_ms").and_then(|it| it.parse::<u32>().ok());
        let interval = Duration::from_millis(asked.unwrap_or(0).into()).max(MIN_PROGRESS_INTERVAL);
        let started = Instant::now();
        loop {
            tokio::time::sleep(interval).await;
            let counts = r#""read_rows":"0","read_bytes":"0","total_rows_to_read":"0""#;
            let elapsed = started.elapsed().as_nanos();
            let line = format!("X-ClickHouse-Progress: {{{counts},\"elapsed_ns\":\"{elapsed}\"}}\r\n");
            self.turn.open_head(line.as_bytes()).await;
        }
    }

    async fn send_original(&mut self) -> Sent {
        let payload = self.body.payload();
        self.send(&self.proxy.upstream, self.envelope.target, self.envelope.headers, payload).await
    }

    async fn send_sql(&self, content: &Content<'_>, sql: &str, wait: bool) -> Sent {
        let other = self.envelope.with_sql(content, sql, wait);
        self.send(&self.proxy.upstream, &other.target, &other.headers, Payload::Whole(other.body)).await
    }

    /// Sends a request, and again if a query of the proxy's own seems to have been in its way.
    async fn send(
        &self,
        upstream: &Upstream,
        target: &[u8],
        headers: &http::HeaderMap,
        mut payload: Payload,
    ) -> Sent {
        for pause in COLLISION_PAUSES.into_iter().filter(|_| self.follows_own_queries) {
            let again = match &payload {
                Payload::Whole(body) => Payload::Whole(body.clone()),
                Payload::None => Payload::None,
                Payload::Stream { .. } => break,
            };
            let sent =
                self.send_once(upstream, target, headers, std::mem::replace(&mut payload, again)).await;
            if !sent
                .as_ref()
                .is_ok_and(|(head, _)| head.exception.is_some_and(|code| COLLISIONS.contains(&code)))
            {
                return sent;
            }
            discard::<()>(sent).await;
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
        self.send_once(upstream, target, headers, payload).await
    }

    /// Sends a request, and relays its progress until the head of the answer is whole.
    async fn send_once(
        &self,
        upstream: &Upstream,
        target: &[u8],
        headers: &http::HeaderMap,
        payload: Payload,
    ) -> Sent {
        let leaves_state = self.body.kind == Some(StatementKind::Stateful);
        let session = self.envelope.url.get("session_id").map(|id| Affinity { id, leaves_state });
        let message = Message {
            method: self.envelope.method,
            target,
            headers,
            payload,
            session,
            is_repeatable: self.is_repeatable,
        };
        let mut exchange = upstream.send(message).await?;
        loop {
            match exchange.arrival().await? {
                Arrival::Progress(lines) => self.turn.open_head(&lines).await,
                Arrival::Head(head) => {
                    exchange.gather().await;
                    return Ok((head, exchange));
                }
            }
        }
    }
}
