//! How long the daemon and its commands wait, each with its reason. The node's own timers are in
//! `cache_core::timers`.

use std::time::Duration;

// Clients' connections.

/// For a whole head to arrive, and so also between requests.
pub(crate) const CLIENT_HEAD_TIMEOUT: Duration = Duration::from_secs(20);

/// For a client to take any byte of a response. An upload that stalls is ended by the origin
/// client's own patience.
pub(crate) const CLIENT_IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// For a client to stop an upload that has been answered.
pub(crate) const CLIENT_LINGER: Duration = Duration::from_secs(2);

/// A client that closes its side so soon after its request is still waiting for the response.
pub(crate) const HALF_CLOSE: Duration = Duration::from_millis(250);

/// One that closes it later has left, if nothing is written for so long that would show otherwise.
pub(crate) const CLIENT_GONE_AFTER: Duration = Duration::from_secs(1);

/// How long a tunnel may carry nothing.
pub(crate) const TUNNEL_IDLE_TIMEOUT: Duration = Duration::from_secs(300);

/// The oldest that the gateway's list of mirrors may be, for a path that is on it.
pub(crate) const MIRRORS_MAX_AGE: Duration = Duration::from_secs(60);

/// The same for a path that is not, since the operator may just have added it.
pub(crate) const MIRRORS_MAX_AGE_TO_REFUSE: Duration = Duration::from_secs(5);

/// How long a client waits for a list that it may not need.
pub(crate) const MIRRORS_PATIENCE: Duration = Duration::from_secs(2);

// Interception.

/// How long a client may say nothing before the server is given a chance to speak first.
pub(crate) const SNIFF_FIRST_BYTE: Duration = Duration::from_secs(1);

/// How long the rest of what may be a request's head may take.
pub(crate) const SNIFF_REST_OF_HEAD: Duration = Duration::from_secs(3);

/// How long both may say nothing. Browsers open connections before they need them.
pub(crate) const SNIFF_SILENCE: Duration = Duration::from_secs(60);

/// How long a connection that is passed through may carry nothing.
pub(crate) const PASS_THROUGH_IDLE_TIMEOUT: Duration = Duration::from_secs(3600);

/// How long the kernel goes on redirecting after the last heartbeat.
pub(crate) const INTERCEPT_LEASE: Duration = Duration::from_secs(2);

/// How often that lease is renewed, so that a late heartbeat or two do not end it.
pub(crate) const INTERCEPT_HEARTBEAT: Duration = Duration::from_millis(500);

/// How long exchanges may go on at a stop. procd kills after 5 s, and the store has yet to be saved.
pub(crate) const DRAIN_GRACE: Duration = Duration::from_secs(3);

/// How often a redirected connection is looked at as it ends.
pub(crate) const DRAIN_POLL: Duration = Duration::from_millis(25);

/// For how long a redirected connection is watched after it has been served.
pub(crate) const DELIVERY_WATCH: Duration = Duration::from_secs(60);

// The queue for memory.

/// How long a request waits at most.
pub(crate) const ADMISSION_DEADLINE: Duration = Duration::from_secs(300);

/// How long a request counts as just begun, and how long what the last ones took is remembered. After that it
/// may be a long poll.
pub(crate) const ADMISSION_STARTING: Duration = Duration::from_secs(2);

/// With nothing remembered it counts as a whole item. That halves this often while no response begins,
/// since slow origins are best waited for all at once.
pub(crate) const ADMISSION_HALF_LIFE: Duration = Duration::from_millis(150);

/// The queue moves this often even while bodies fill their share. They may have stalled.
pub(crate) const ADMISSION_STANDSTILL: Duration = Duration::from_millis(500);

/// How often one client may pass the queue, and all together, after a first few.
pub(crate) const ADMISSION_PASS_EVERY: (Duration, Duration) =
    (Duration::from_millis(250), Duration::from_millis(100));

/// How often the queue looks for memory that has come free.
pub(crate) const ADMISSION_POLL: Duration = Duration::from_millis(10);

// Lookups.

/// The plan is consulted less often as a request gets old, since it is then probably a long poll.
pub(crate) const RACE_LONGEST_REST: Duration = Duration::from_millis(500);

/// How long a client waits for routers that are busy.
pub(crate) const BUSY_PATIENCE: Duration = Duration::from_secs(120);

/// The least and the most time between two tries meanwhile.
pub(crate) const BUSY_PAUSE: (Duration, Duration) =
    (Duration::from_millis(100), Duration::from_secs(2));

/// After waiting so long for what another client's request came to, a client does not risk that again.
pub(crate) const JOINED_TOO_LONG: Duration = Duration::from_secs(2);

/// An item that is so much older than a client's request is not from a fetch that it joined.
pub(crate) const JOINED_SLACK: Duration = Duration::from_secs(1);

/// How long a download waits to hear that its version of the file can still be had. It would
/// wait for a slow origin's pieces too, so only an outage ends that sooner.
pub(crate) const CONFIRM_TIME: Duration = Duration::from_secs(15);

/// How long it may take to send an attachment ahead. With no gateway in reach, a neighbour may still
/// have the item.
pub(crate) const DEPOSIT_TIME: Duration = Duration::from_secs(1);

/// How long the gateway keeps that attachment for its request.
pub(crate) const DEPOSIT_LIFE: Duration = Duration::from_secs(10);

/// How long a claim may take to come. Its router may first have to repeat a datagram or two.
pub(crate) const CLAIM_LIFE: Duration = Duration::from_secs(10);

// What the proxy remembers of a URL.

/// What other routers last asked for it under: as long as an alias is fresh.
pub(crate) const ASKED_AS_FOR: Duration = Duration::from_secs(60);

/// Which version the mesh has pinned, so that not every request floods a query.
pub(crate) const PINNED_FOR: Duration = Duration::from_secs(60);

/// That its response may not be shared, so that clients do not wait for each other's.
pub(crate) const UNSHAREABLE_FOR: Duration = Duration::from_secs(60);

/// That its body has just broken off.
pub(crate) const BROKEN_FOR: Duration = Duration::from_secs(2);

/// That its origin needs a client's own fields.
pub(crate) const PERSONAL_FOR: Duration = Duration::from_secs(600);

/// What whole pieces have fetched in vain from its origin.
pub(crate) const LOST_FOR: Duration = Duration::from_secs(3600);

// Filling the cache.

/// How long others wait for the answer to a URL that may not be shareable. It may be a long poll.
pub(crate) const MAX_SHARED_WAIT: Duration = Duration::from_secs(2);

/// How long a body of unknown length is read to see whether it is large, and how long if it may
/// also be a live stream.
pub(crate) const PROBE_TIME: Duration = Duration::from_secs(1);
pub(crate) const PROBE_TIME_IF_LIVE: Duration = Duration::from_millis(200);

/// How long the start of a body is waited for, to compare it with a stored one.
pub(crate) const COMPARE_TIME: Duration = Duration::from_secs(10);

/// How long the first bytes of a body are waited for, which tell a page from a file.
pub(crate) const BODY_START_TIME: Duration = Duration::from_millis(500);

/// How long an error's body gets to prove long.
pub(crate) const ERROR_LENGTH_TIME: Duration = Duration::from_millis(200);

/// How long a response is left open, and how long if another would have to start from the top, or
/// if downloads wait their turns.
pub(crate) const RESPONSE_LINGER: Duration = Duration::from_secs(5);
pub(crate) const RESPONSE_LONG_LINGER: Duration = Duration::from_secs(25);

/// An origin that sends only one piece in this time is so slow that any router can check a
/// signature for each.
pub(crate) const BATCH_WAIT: Duration = Duration::from_millis(50);

// Origins.

/// How long a connection may have been idle and still be used.
pub(crate) const ORIGIN_KEPT_FOR: Duration = Duration::from_secs(30);

/// How long one address has to itself before the next is tried too (RFC 8305).
pub(crate) const ADDRESS_HEAD_START: Duration = Duration::from_millis(250);

/// How long a name may take to resolve behind a parent proxy, where there may be no name server.
pub(crate) const PARENT_LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a name may take to resolve if the client has already chosen an address.
pub(crate) const DIALLED_LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a name may take to resolve before the address that it last had will do (RFC 8767).
pub(crate) const STALE_ADDRESS_AFTER: Duration = Duration::from_millis(1500);

/// How often a connection that waits is looked at.
pub(crate) const CONTACT_POLL: Duration = Duration::from_millis(200);

/// A connection that is late for this long while its origin passes every check has died alone, as
/// when a NAT forgets it.
pub(crate) const DEAD_ALONE: Duration = Duration::from_secs(3);

// The engine's loop.

/// How often the events that do not wake the daemon are read, and other chores done.
pub(crate) const ENGINE_TICK: Duration = Duration::from_millis(500);

/// How often the kernel's hints are written anew. Holders move and expire without any event.
pub(crate) const HINT_REFRESH: Duration = Duration::from_secs(5);

/// Keeps a timeout that never comes within what the timer can be set to.
pub(crate) const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// How often the heartbeat is written for the eBPF programs.
pub(crate) const POLICY_REFRESH: Duration = Duration::from_secs(5);

/// How long after its last drop a cause still counts as a problem.
pub(crate) const PROBLEM_RECENT: Duration = Duration::from_secs(300);

/// Long enough for an announcement to have gone from neighbour to neighbour.
pub(crate) const FLOOD_DELAY: Duration = Duration::from_secs(2);

/// Any host can make a server announce itself, with a hello. The periodic ones are farther apart.
pub(crate) const FLOOD_GAP: Duration = Duration::from_secs(20);

// Bodies, and the memory for them.

/// How long a body that may prove small is waited for. After that, waiters are sent offers.
pub(crate) const SMALL_ITEM_WAIT: Duration = Duration::from_millis(100);

/// How often routers that pull are shown that the origin is still being waited for.
pub(crate) const PROGRESS_PERIOD: Duration = Duration::from_secs(20);

/// How long a slow reader may starve a fast one before it is left behind.
pub(crate) const WINDOW_STARVATION: Duration = Duration::from_secs(1);

/// How long a full window waits for the pull that an offer should bring.
pub(crate) const WINDOW_UNCLAIMED: Duration = Duration::from_secs(5);

/// How long an offer may take to bring its pull.
pub(crate) const OFFER_LIFE: Duration = Duration::from_secs(10);

/// How long that mostly takes in a full queue.
pub(crate) const OFFER_PULL_TIME: Duration = Duration::from_secs(3);

/// How long a job may go on with a piece that is no longer wanted. To break off ends the origin's
/// response, which the next job may need.
pub(crate) const PIECE_JOB_GRACE: Duration = Duration::from_secs(2);

/// How long a body waits for others to finish arriving, and how often it looks.
pub(crate) const BODY_WAIT: (Duration, Duration) =
    (Duration::from_secs(20), Duration::from_millis(20));

/// No program is expected to fill all of the RAM faster than this.
pub(crate) const RAM_FILL_TIME: Duration = Duration::from_secs(2);

/// The least and the most time between two looks at the RAM.
pub(crate) const RAM_POLL: (Duration, Duration) =
    (Duration::from_millis(50), Duration::from_secs(1));

// Connections between daemons.

/// How long a connection may wait for its next pull.
pub(crate) const PEER_IDLE: Duration = Duration::from_secs(30);

/// How long a TCP handshake lifts the rate limit for its address.
pub(crate) const PEER_VALIDATION: Duration = Duration::from_secs(600);

/// How long a peer may take no bytes. One that was only slow pulls again from its offset.
pub(crate) const PEER_WRITE_TIMEOUT: Duration = Duration::from_secs(60);

/// How long it takes to find that fewer bytes are waiting than a read asks for.
pub(crate) const LOW_WATER_GLANCE: Duration = Duration::from_millis(20);

/// The least time between two bursts of reading.
pub(crate) const BURST_SHORTEST_GAP: Duration = Duration::from_millis(1);

/// The most, since after this long Linux acknowledges anyway.
pub(crate) const BURST_LONGEST_GAP: Duration = Duration::from_millis(40);

/// How long a link that has proved fast is believed to be.
pub(crate) const LINK_FAST_FOR: Duration = Duration::from_secs(2);

/// The longest that the first in line waits, so that short replies cannot starve it.
pub(crate) const SEND_QUEUE_PATIENCE: Duration = Duration::from_secs(3);

/// The least and the most time between two looks at that line.
pub(crate) const SEND_QUEUE_POLL: (Duration, Duration) =
    (Duration::from_millis(1), Duration::from_millis(10));

/// Pacing or a lost packet leaves the interface's queue empty for about this long.
pub(crate) const SEND_QUEUE_LULL: Duration = Duration::from_millis(300);

/// The longest that a turn is waited for, or kept. A slow peer then delays the others by no more,
/// nor does a crowd of peers on links of their own.
pub(crate) const TURN_PATIENCE: Duration = Duration::from_millis(1500);

/// How often a turn looks whether its peer has all that was written.
pub(crate) const TURN_POLL: Duration = Duration::from_millis(5);

// The disk.

/// How often something that tells nobody of its end is looked at.
pub(crate) const DISK_POLL: Duration = Duration::from_millis(125);

/// How long a request waits for its stored item, as for a disk that spins up, before it is fetched.
pub(crate) const READ_PATIENCE: Duration = Duration::from_secs(10);

/// How long a purge waits for the sweep, which is less than its connection lasts.
pub(crate) const SWEEP_PATIENCE: Duration = Duration::from_secs(40);

/// How long a thread waits for another job before it tidies up.
pub(crate) const WORKER_LINGER: Duration = Duration::from_millis(2);

/// One job holds up a request that can do without the disk for no longer than this.
pub(crate) const DISK_PATIENCE: Duration = Duration::from_secs(1);

/// How long a disk that failed is left alone.
pub(crate) const DISK_REST: Duration = Duration::from_secs(2);

/// How long `Store::disk_failed` has the disk left alone.
pub(crate) const DISK_FAILED_REST: Duration = Duration::from_secs(60);

/// A job that has taken this long is a problem.
pub(crate) const DISK_STALL: Duration = Duration::from_secs(3);

/// A command waits this long for one job.
pub(crate) const DISK_COMMAND_PATIENCE: Duration = Duration::from_secs(5);

/// Damage is a problem for the first span if the disk has worked since, and else for the second.
pub(crate) const DAMAGE_SHOWN: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(300)];

/// An incomplete segment is written once no piece of it has come for this long.
pub(crate) const SEGMENT_QUIET: Duration = Duration::from_millis(500);

// The kernel and the network.

/// Between two tries at a map whose free elements the kernel has yet to refill.
pub(crate) const REFILL_PAUSE: Duration = Duration::from_millis(2);

/// How often the queues are read while their bell does not work.
pub(crate) const BPF_QUEUE_POLL: Duration = Duration::from_millis(10);

/// After a failure to accept, which is most likely a lack of descriptors that only time can mend.
pub(crate) const ACCEPT_PAUSE: Duration = Duration::from_millis(500);

/// The least time between two adjustments of a socket's receive buffer.
pub(crate) const RECEIVE_BUFFER_PERIOD: Duration = Duration::from_millis(100);

/// How long a route is remembered. Changes to routes are announced, but changes to rules are not
/// watched.
pub(crate) const ROUTE_LIFE: Duration = Duration::from_secs(2);

/// How long batman-adv's neighbours are remembered. The kernel sends no word of a new one.
pub(crate) const NEIGHBOUR_TABLE_LIFE: Duration = Duration::from_secs(1);

// Pins.

/// How often the pins are compared with what the store still has.
pub(crate) const PIN_AUDIT: Duration = Duration::from_secs(2);

/// How long new pins wait to be saved. Small files are here by then, and one write does for both.
pub(crate) const QUICK_FETCH: Duration = Duration::from_millis(250);

/// How long the daemon waits for the disk where it has nobody to tell of a failure.
pub(crate) const BRIEF_WAIT: Duration = Duration::from_secs(2);

/// The wait after a first failure. It doubles with each, up to `--pin-interval`.
pub(crate) const PIN_FIRST_RETRY: Duration = Duration::from_secs(5);

/// How soon a change of the settings or the clock ends a rest.
pub(crate) const PACER_NAP: Duration = Duration::from_secs(1);

/// Bursts get shorter until they take less than this.
pub(crate) const PACER_LONGEST_BURST: Duration = Duration::from_secs(1);

/// A burst that takes longer has stalled. A gateway keeps a response open through such a rest.
pub(crate) const PACER_LONGEST_REST: Duration = Duration::from_secs(20);

/// The pauses before a burst that broke is tried again.
pub(crate) const BURST_RETRIES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(3)];

/// Damage is likeliest after a power cut, so the first pass comes soon.
pub(crate) const FIRST_SCRUB: Duration = Duration::from_secs(10);

/// The least time between two surveys of a file, and between two of any files.
pub(crate) const SURVEY_EVERY: (Duration, Duration) =
    (Duration::from_secs(20), Duration::from_secs(5));

/// How often the shares are compared with the store, and a failed one is tried again.
pub(crate) const SHARE_RETRY: Duration = Duration::from_secs(10);

/// How long the shares may make no progress before the attempt ends.
pub(crate) const SPREAD_PATIENCE: Duration = Duration::from_secs(600);

/// The least and the most time between two looks at a spread that is under way.
pub(crate) const SPREAD_POLL: (Duration, Duration) =
    (Duration::from_millis(250), Duration::from_secs(10));

/// The longest that a change to the pins waits for others, to be saved with them.
pub(crate) const SAVE_GATHER: Duration = Duration::from_secs(15);

/// The wait after a first failure to save. It doubles with each, up to [`SAVE_GATHER`].
pub(crate) const SAVE_FIRST_RETRY: Duration = Duration::from_secs(1);

/// A disk has stalled if a write to `pins.json` takes this long.
pub(crate) const JOURNAL_PATIENCE: Duration = Duration::from_secs(20);

/// The same for the sync of all that has been fetched.
pub(crate) const JOURNAL_SYNC_PATIENCE: Duration = Duration::from_secs(120);

// Names while DNS is gone.

/// How often DNS is tried. A client that cannot resolve a name sends no request that would show it.
pub(crate) const DNS_PROBE_EVERY: Duration = Duration::from_secs(10);

/// The time between two rounds in an outage.
pub(crate) const DNS_ROUND_PAUSE: Duration = Duration::from_secs(1);

/// How often a name that still resolves in an outage is tried again.
pub(crate) const DNS_RECHECK_EVERY: Duration = Duration::from_secs(15);

/// The mesh is asked for its hosts again after this long, and then half as often each time.
pub(crate) const HOSTS_FIRST_REPEAT: Duration = Duration::from_secs(5);

/// The longest that this gap gets.
pub(crate) const HOSTS_LAST_REPEAT: Duration = Duration::from_secs(600);

/// The time between two tries at the name servers.
pub(crate) const DNS_TRY_GAP: Duration = Duration::from_millis(400);

/// For how long after a query its answers are taken.
pub(crate) const HOSTS_ANSWER_WAIT: Duration = Duration::from_secs(10);

/// For how long items are read for their hosts, since each may take a read from flash and a
/// signature's check.
pub(crate) const HOSTS_READ_TIME: Duration = Duration::from_millis(1500);

/// The least time between two such readings, since other routers can ask at any time.
pub(crate) const HOSTS_READ_REST: Duration = Duration::from_secs(2);

/// How long a stop waits for the keeper, which a service manager may kill once the daemon is gone.
pub(crate) const HOSTS_LAST_RELOAD: Duration = Duration::from_millis(500);

// The portal.

/// How long a router searches its own files.
pub(crate) const PORTAL_SEARCH_TIME: Duration = Duration::from_secs(2);

/// How often, and how many times, a gateway looks whether the check of its uplink has ended.
pub(crate) const UPLINK_CHECK_POLL: (Duration, u32) = (Duration::from_millis(20), 250);

/// The mesh is asked no more often for the front page.
#[cfg(feature = "portal")]
pub(crate) const PORTAL_FRESH: Duration = Duration::from_secs(5);

/// The same for any other page.
#[cfg(feature = "portal")]
pub(crate) const PORTAL_RECENT: Duration = Duration::from_secs(60);

/// How long a page waits for the answers.
#[cfg(feature = "portal")]
pub(crate) const PORTAL_WAIT: Duration = Duration::from_millis(400);

/// For how long they are taken.
#[cfg(feature = "portal")]
pub(crate) const PORTAL_LISTEN: Duration = Duration::from_secs(4);

/// How long a router gets to answer a question, besides the time of a search.
#[cfg(feature = "portal")]
pub(crate) const PORTAL_PATIENCE: Duration = Duration::from_secs(3);

// The monitor.

/// How often the counters are sampled for the charts.
pub(crate) const SAMPLE_PERIOD: Duration = Duration::from_secs(2);

/// For so long, whoever asks gets the last view of the mesh.
pub(crate) const VIEW_REUSE: Duration = Duration::from_secs(1);

/// A round of asking the mesh ends after a silence of this length.
pub(crate) const ROUND_QUIET: Duration = Duration::from_millis(350);

/// At the latest, it ends after this time.
pub(crate) const ROUND_TIME: Duration = Duration::from_millis(850);

/// The least and the most time between two tries at a router that is away.
pub(crate) const PURGE_RETRY: (Duration, Duration) =
    (Duration::from_secs(2), Duration::from_secs(20));

/// How often small changes are written to `monitor.json`. Flash wears out.
pub(crate) const MONITOR_SAVE_EVERY: Duration = Duration::from_secs(3600);

/// How long the daemon waits for the disk when it ends.
pub(crate) const LAST_WRITE: Duration = Duration::from_secs(2);

// The daemon and its commands.

/// The least time between two looks at the interfaces, for routes that change all the time.
pub(crate) const RESCAN_GAP: Duration = Duration::from_millis(500);

/// How often the hooks are checked. The kernel sends no word of a link that is detached.
pub(crate) const HOOK_CHECK: Duration = Duration::from_secs(5);

/// How long `--check` waits for a running daemon's status.
pub(crate) const CHECK_ADMIN_WAIT: Duration = Duration::from_secs(5);

/// How long it waits for the other routers' datagrams.
pub(crate) const CHECK_PEERS_WAIT: Duration = Duration::from_millis(500);

/// How long it waits for a server's answer over UDP.
pub(crate) const CHECK_SERVER_WAIT: Duration = Duration::from_secs(1);

/// The same over TCP.
pub(crate) const CHECK_TCP_WAIT: Duration = Duration::from_secs(5);

/// How long a connection to the admin port lasts, so that none holds its place for ever.
pub(crate) const ADMIN_CONNECTION_LIFE: Duration = Duration::from_secs(60);

/// How long a command waits for the admin port's answer.
pub(crate) const ADMIN_PATIENCE: Duration = Duration::from_secs(30);

/// The least and the most time between two looks at the daemon.
pub(crate) const PIN_COMMAND_POLL: (Duration, Duration) =
    (Duration::from_millis(50), Duration::from_secs(1));

/// How long the daemon may be away, as for a restart.
pub(crate) const PIN_COMMAND_PATIENCE: Duration = Duration::from_secs(30);

/// How often progress is told where there is no terminal.
pub(crate) const PROGRESS_LINE_EVERY: Duration = Duration::from_secs(5);

/// The least time between two warnings of a kind that other routers can cause.
pub(crate) const WARNING_GAP: Duration = Duration::from_secs(60);
