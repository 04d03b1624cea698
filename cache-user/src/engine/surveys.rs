//! Flooding a query, and gathering the reports that answer it.

use std::cell::{OnceCell, RefCell};
use std::time::Duration;

use cache_core::pieces::{File, SegmentRanges};
use cache_core::stock::{Envelope, Order, Query, Report, StockMessage};
use cache_core::{Addr, Hops, ItemId, Key};
use foldhash::HashMap;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::{Cache, Engine};

/// The most reports that one survey takes: a thousand routers'.
const MAX_REPORTS: usize = 1024;

/// Queries and assignments that wait to be answered.
const INBOX: usize = 64;

/// As far as any flood goes.
pub(crate) const WHOLE_MESH: Hops = Hops(32);

struct OpenSurvey {
    reports: mpsc::UnboundedSender<(Addr, Report)>,
    taken: usize,
    deadline: Instant,
    /// Readers are told of pinned holders from this segment on.
    from_segment: u32,
}

#[derive(Default)]
pub(super) struct Surveys {
    /// By their tokens. The node's limit on queries bounds their number.
    open: RefCell<HashMap<u32, OpenSurvey>>,
    inbox: OnceCell<mpsc::Sender<Envelope>>,
}

/// The reports on one query, as they come.
pub(crate) struct Survey {
    reports: mpsc::UnboundedReceiver<(Addr, Report)>,
    deadline: Instant,
    /// False if the node has no address in a mesh, or has asked too often.
    pub was_sent: bool,
}

impl Survey {
    /// `None` once it is too late for any more.
    pub(crate) async fn next(&mut self) -> Option<(Addr, Report)> {
        timeout_at(self.deadline, self.reports.recv()).await.ok()?
    }
}

pub(super) fn receive(engine: &Engine, envelope: Envelope) {
    let StockMessage::Report(report) = envelope.message else {
        return engine
            .surveys
            .inbox
            .get()
            .into_iter()
            .for_each(|it| _ = it.try_send(envelope.clone()));
    };
    let mut open = engine.surveys.open.borrow_mut();
    let Some(survey) = open.get_mut(&report.token) else { return };
    if survey.taken >= MAX_REPORTS || Instant::now() >= survey.deadline {
        return;
    }
    survey.taken += 1;
    let (from, passed) = (envelope.from, SegmentRanges::from(0..survey.from_segment));
    if let Some(copy) = report.copy.as_ref().filter(|copy| copy.pinned) {
        let (file, held) = (copy.content.as_file(), copy.held.without(&passed));
        engine.host.event(|node| node.add_pinned_holder(from, report.hops, file, &held));
    }
    _ = survey.reports.send((from, report));
}

fn begin(engine: &Engine, query: Query, radius: Hops, from_segment: u32) -> Survey {
    let (now, token) = (Instant::now(), query.token);
    let wait: Duration = engine.host.with(|host| host.node.config().settings.search_timer.0);
    // Reports from all routers queue on the last links, but a client waits for the first alone.
    let deadline = now + if query.only_pinned { wait } else { 2 * wait };
    let (sender, reports) = mpsc::unbounded_channel();
    let was_sent = engine.event(|node| node.flood_query(query, radius));
    let mut open = engine.surveys.open.borrow_mut();
    open.retain(|_, survey| now < survey.deadline);
    if was_sent {
        open.insert(token, OpenSurvey { reports: sender, taken: 0, deadline, from_segment });
    }
    Survey { reports, deadline, was_sent }
}

fn for_pins(url: &str) -> Query {
    Query { token: rand::random(), url: Key::new(url, "").id(), only_pinned: true, order: None }
}

/// Whether some router has pinned this segment. The node then knows where to ask for it.
pub(super) async fn find_pinned_segment(engine: &Engine, file: &File, segment: u32) -> bool {
    let mut survey = begin(engine, for_pins(file.key().url()), WHOLE_MESH, segment);
    while let Some((_, report)) = survey.next().await {
        if report.copy.is_some_and(|it| it.content == file.id().into() && it.held.contains(segment))
        {
            return true;
        }
    }
    false
}

impl Cache {
    /// Asks the routers within `radius` what they have of the URL whose id is `url`.
    pub(crate) fn survey(&self, url: ItemId, order: Option<Order>, radius: Hops) -> Survey {
        begin(&self.0, Query { token: rand::random(), url, only_pinned: false, order }, radius, 0)
    }

    /// Asks who has pinned `url`.
    pub(crate) fn survey_pins(&self, url: &str) -> Survey {
        begin(&self.0, for_pins(url), WHOLE_MESH, 0)
    }

    /// Other routers' queries and assignments. Only the first caller gets any.
    pub(crate) fn stock_messages(&self) -> mpsc::Receiver<Envelope> {
        let (sender, receiver) = mpsc::channel(INBOX);
        _ = self.0.surveys.inbox.set(sender);
        receiver
    }

    pub(crate) fn send_stock_message(&self, to: Addr, message: &StockMessage) {
        self.0.event(|node| node.send_stock_message(to, message));
    }
}
