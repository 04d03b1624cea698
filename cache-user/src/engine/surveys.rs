//! Flooding a query, and gathering the reports that answer it.

use std::time::Duration;

use cache_core::pieces::{File, SegmentRanges};
use cache_core::replication::{
    Bulletin, Envelope, MeshQuery, Order, ReplicationMessage, Report, Topic,
};
use cache_core::{Addr, Hops, ItemId, Key};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::{Cache, Engine, Filter, Listener, OpenSurvey};

/// The most reports that one survey takes: a thousand routers'.
const MAX_REPORTS: usize = 1024;

/// Queries and assignments that wait to be answered.
const INBOX: usize = 64;

/// As far as any flood goes.
pub(crate) const WHOLE_MESH: Hops = Hops(32);

/// The answers to one query, as they come.
pub(crate) struct Survey<T = Report> {
    answers: mpsc::UnboundedReceiver<(Addr, T)>,
    pub(super) deadline: Instant,
    /// False if the node has no address in a mesh, or has asked too often.
    pub was_sent: bool,
}

impl<T> Survey<T> {
    /// `None` once it is too late for any more.
    pub(crate) async fn next(&mut self) -> Option<(Addr, T)> {
        timeout_at(self.deadline, self.answers.recv()).await.ok()?
    }
}

pub(super) fn receive(engine: &Engine, envelope: Envelope) {
    let token = match &envelope.message {
        ReplicationMessage::Report(report) if *report == Report::of_distrust() => {
            return engine.host.with(|host| host.problems.note_distrust(envelope.from));
        }
        ReplicationMessage::Report(Report { token, .. })
        | ReplicationMessage::Bulletin(Bulletin { token, .. }) => token,
        message => {
            let subscribers = engine.surveys.subscribers.borrow();
            let wanting = subscribers.iter().filter(|(wants, _)| wants(message));
            return wanting.for_each(|(_, inbox)| _ = inbox.try_send(envelope.clone()));
        }
    };
    let (mut open, from) = (engine.surveys.open.borrow_mut(), envelope.from);
    let Some(survey) = open.get_mut(token) else { return };
    if survey.taken >= MAX_REPORTS || Instant::now() >= survey.deadline {
        return;
    }
    survey.taken += 1;
    match (envelope.message, &survey.listener) {
        (ReplicationMessage::Report(report), Listener::Reports(reports, from_segment)) => {
            if let Some(copy) = report.copy.as_ref().filter(|copy| copy.pinned) {
                let passed = SegmentRanges::from(0..*from_segment);
                let (file, held) = (copy.content.as_file(), copy.held.without(&passed));
                engine.host.event(|node| node.add_pinned_holder(from, report.hops, file, &held));
            }
            _ = reports.send((from, report));
        }
        (ReplicationMessage::Bulletin(it), Listener::Bulletins(all)) => _ = all.send((from, it)),
        _ => {}
    }
}

fn open<T>(
    engine: &Engine,
    (query, radius): (MeshQuery, Hops),
    time: Duration,
    listener: impl FnOnce(mpsc::UnboundedSender<(Addr, T)>) -> Listener,
) -> Survey<T> {
    let (now, token, (sender, answers)) = (Instant::now(), query.token, mpsc::unbounded_channel());
    let (was_sent, deadline) = (engine.event(|node| node.flood_query(query, radius)), now + time);
    let mut open = engine.surveys.open.borrow_mut();
    open.retain(|_, survey| now < survey.deadline);
    if was_sent {
        open.insert(token, OpenSurvey { listener: listener(sender), taken: 0, deadline });
    }
    Survey { answers, deadline, was_sent }
}

fn begin(engine: &Engine, query: MeshQuery, radius: Hops, from_segment: u32) -> Survey {
    let wait: Duration = engine.host.with(|host| host.node.config().settings.search_timer.0);
    // Reports from all routers queue on the last links, but a client waits for the first alone.
    let time = if query.only_pinned { wait } else { 2 * wait };
    open(engine, (query, radius), time, |sender| Listener::Reports(sender, from_segment))
}

fn for_pins(url: &str) -> MeshQuery {
    MeshQuery { token: rand::random(), url: Key::new(url, "").id(), only_pinned: true, order: None }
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
        begin(
            &self.0,
            MeshQuery { token: rand::random(), url, only_pinned: false, order },
            radius,
            0,
        )
    }

    /// Asks who has pinned `url`.
    pub(crate) fn survey_pins(&self, url: &str) -> Survey {
        begin(&self.0, for_pins(url), WHOLE_MESH, 0)
    }

    /// Asks every router about itself, and takes answers for this `time`.
    pub(crate) fn survey_topic(&self, topic: Topic, time: Duration) -> Survey<Bulletin> {
        let query = MeshQuery::for_topic(rand::random(), topic);
        open(&self.0, (query, WHOLE_MESH), time, Listener::Bulletins)
    }

    /// Answers a query for a topic.
    pub(crate) fn send_bulletin(&self, asked: &Envelope, json: Vec<u8>) {
        if let ReplicationMessage::Query(MeshQuery { token, .. }) = asked.message {
            let bulletin = Bulletin { token, hops: asked.hops, json: json.into() };
            self.send_replication_message(asked.from, &ReplicationMessage::Bulletin(bulletin));
        }
    }

    /// Those of other routers' messages that are `wanted`, and belong to no survey.
    pub(crate) fn subscribe(&self, wanted: Filter) -> mpsc::Receiver<Envelope> {
        let (sender, receiver) = mpsc::channel(INBOX);
        self.0.surveys.subscribers.borrow_mut().push((wanted, sender));
        receiver
    }

    pub(crate) fn send_replication_message(&self, to: Addr, message: &ReplicationMessage) {
        self.0.event(|node| node.send_replication_message(to, message));
    }
}
