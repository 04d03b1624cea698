// One 802.11 channel in ns-3, in real time, with a tap in each router's network namespace.
//
// Usage: air PLAN. The plan has one statement on each line:
//
//     standard b|g
//     rate MODE|minstrel
//     router NETNS DEVICE
//     at SECONDS X Y        a waypoint of the router above, in metres
//
// Ten times a second it prints a line of totals, which tests/src/air.rs reads. The routers stay at
// their first waypoints until SIGUSR1, from which the seconds count.

#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <poll.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <csignal>
#include <cstring>
#include <fstream>
#include <thread>

#include <ns3/core-module.h>
#include <ns3/mobility-module.h>
#include <ns3/network-module.h>
#include <ns3/wifi-module.h>

using namespace ns3;

namespace {

constexpr size_t ETHERNET_HEADER = 14;
constexpr int64_t CHECK_MS = 10;

struct Router {
    std::string netns, name;
    std::vector<Waypoint> path;
    int tap = -1;
    Ptr<WifiNetDevice> radio;
};

struct Totals {
    int64_t airtime_ns = 0, frames = 0, retries = 0;
    int64_t checks = 0, late_checks = 0;
};

std::vector<Router> routers;
Totals totals;
volatile std::sig_atomic_t told_to_move = 0;

void require(bool holds, const std::string& what) {
    if (!holds) {
        std::fprintf(stderr, "air: cannot %s: %s\n", what.c_str(), std::strerror(errno));
        std::exit(1);
    }
}

// Makes the router's tap, with the address of its radio.
void open_tap(Router& router) {
    const int netns = open(router.netns.c_str(), O_RDONLY);
    require(netns >= 0 && setns(netns, CLONE_NEWNET) == 0, "enter " + router.netns);
    ifreq request{};
    router.name.copy(request.ifr_name, IFNAMSIZ - 1);
    request.ifr_flags = IFF_TAP | IFF_NO_PI;
    router.tap = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
    require(router.tap >= 0 && ioctl(router.tap, TUNSETIFF, &request) == 0, "make a tap");
    request.ifr_hwaddr.sa_family = ARPHRD_ETHER;
    router.radio->GetAddress().CopyTo(reinterpret_cast<uint8_t*>(request.ifr_hwaddr.sa_data));
    require(ioctl(router.tap, SIOCSIFHWADDR, &request) == 0, "set a tap's address");
}

void transmit(size_t router, std::vector<uint8_t> frame) {
    const uint16_t type = frame[12] << 8 | frame[13];
    const uint8_t* ip = &frame[ETHERNET_HEADER];
    const Ptr<Packet> packet = Create<Packet>(ip, frame.size() - ETHERNET_HEADER);
    // As in mac80211, the precedence bits choose the queue. babeld relies on that.
    SocketPriorityTag priority;
    priority.SetPriority(type == 0x0800 ? ip[1] >> 5 : type == 0x86dd ? ip[0] >> 1 & 7 : 0);
    packet->AddPacketTag(priority);
    Mac48Address to;
    to.CopyFrom(frame.data());
    routers[router].radio->Send(packet, to, type);
}

bool receive(Ptr<NetDevice> radio, Ptr<const Packet> packet, uint16_t type, const Address& from,
             const Address& to, NetDevice::PacketType kind) {
    if (kind == NetDevice::PACKET_OTHERHOST) return true;
    std::vector<uint8_t> frame(ETHERNET_HEADER + packet->GetSize());
    to.CopyTo(&frame[0]);
    from.CopyTo(&frame[6]);
    frame[12] = type >> 8;
    frame[13] = type & 0xff;
    packet->CopyData(&frame[ETHERNET_HEADER], packet->GetSize());
    return write(routers[radio->GetNode()->GetId()].tap, frame.data(), frame.size()) > 0;
}

// Runs in a thread of its own, which may only schedule events.
void read_taps() {
    std::vector<pollfd> taps;
    for (const Router& router : routers) taps.push_back({router.tap, POLLIN, 0});
    uint8_t buffer[2048];
    while (poll(taps.data(), taps.size(), -1) >= 0 || errno == EINTR) {
        for (size_t router = 0; router < taps.size(); router++) {
            const ssize_t len = taps[router].revents ? read(taps[router].fd, buffer, sizeof buffer) : 0;
            if (len < static_cast<ssize_t>(ETHERNET_HEADER + 2)) continue;
            const std::vector<uint8_t> frame(buffer, buffer + len);
            Simulator::ScheduleWithContext(router, Time(0), &transmit, router, frame);
        }
    }
}

void count_airtime(Time, Time length, WifiPhyState state) {
    if (state != WifiPhyState::TX) return;
    totals.airtime_ns += length.GetNanoSeconds();
    totals.frames++;
}

void count_retry(Mac48Address) { totals.retries++; }

void start_moving() {
    for (Router& router : routers) {
        const auto mobility = router.radio->GetNode()->GetObject<WaypointMobilityModel>();
        for (const Waypoint& point : router.path) {
            mobility->AddWaypoint(Waypoint(Simulator::Now() + point.time, point.position));
        }
    }
}

// A check is late if the simulation is a whole period behind the wall clock.
void check() {
    const auto clock = DynamicCast<RealtimeSimulatorImpl>(Simulator::GetImplementation());
    totals.late_checks += clock->RealtimeNow() - Simulator::Now() > MilliSeconds(CHECK_MS);
    if (++totals.checks % 10 == 0) {
        std::printf("%ld %ld %ld %ld %ld\n", totals.airtime_ns, totals.frames, totals.retries,
                    totals.checks, totals.late_checks);
        std::fflush(stdout);
    }
    if (told_to_move) start_moving();
    told_to_move = 0;
    Simulator::Schedule(MilliSeconds(CHECK_MS), &check);
}

void read_plan(const char* path, WifiHelper& wifi) {
    std::ifstream plan(path);
    require(plan.good(), "read the plan");
    for (std::string word, value; plan >> word;) {
        if (word == "standard" && plan >> value) {
            wifi.SetStandard(value == "b" ? WIFI_STANDARD_80211b : WIFI_STANDARD_80211g);
        } else if (word == "rate" && plan >> value) {
            if (value == "minstrel") {
                wifi.SetRemoteStationManager("ns3::MinstrelWifiManager");
            } else {
                wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode", StringValue(value));
            }
        } else if (word == "router") {
            Router& router = routers.emplace_back();
            plan >> router.netns >> router.name;
        } else {
            double seconds = 0, x = 0, y = 0;
            require(word == "at" && !routers.empty() && plan >> seconds >> x >> y, "understand " + word);
            routers.back().path.emplace_back(Seconds(seconds), Vector(x, y, 0));
        }
    }
}

}  // namespace

int main(int count, char** args) {
    require(count == 2, "run without a plan");
    GlobalValue::Bind("SimulatorImplementationType", StringValue("ns3::RealtimeSimulatorImpl"));
    WifiHelper wifi;
    read_plan(args[1], wifi);

    NodeContainer nodes(routers.size());
    YansWifiPhyHelper phy;
    phy.SetChannel(YansWifiChannelHelper::Default().Create());
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac", "QosSupported", BooleanValue(true));
    const NetDeviceContainer radios = wifi.Install(phy, mac, nodes);
    for (size_t index = 0; index < routers.size(); index++) {
        Router& router = routers[index];
        const auto mobility = CreateObject<WaypointMobilityModel>();
        mobility->AddWaypoint(router.path.at(0));
        nodes.Get(index)->AggregateObject(mobility);
        router.radio = DynamicCast<WifiNetDevice>(radios.Get(index));
        router.radio->SetPromiscReceiveCallback(MakeCallback(&receive));
        router.radio->GetPhy()->GetState()->TraceConnectWithoutContext("State", MakeCallback(&count_airtime));
        router.radio->GetRemoteStationManager()->TraceConnectWithoutContext("MacTxDataFailed", MakeCallback(&count_retry));
        open_tap(router);
    }

    // The default slack of 50 microseconds is several slots.
    prctl(PR_SET_TIMERSLACK, 1);
    std::signal(SIGUSR1, [](int) { told_to_move = 1; });
    Simulator::ScheduleNow([] { std::thread(read_taps).detach(); });
    Simulator::ScheduleNow(&check);
    Simulator::Run();
}
