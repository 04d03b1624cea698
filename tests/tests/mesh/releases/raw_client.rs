//! A client that knows no pieces, written from docs/internals/protocol.md with none of the
//! project's code.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv6Addr, TcpStream, UdpSocket};
use std::time::Duration;

use cache_lab::{
    Mesh, Node, Reply, StaticFile, Topology, content, patience, require_lab, wait_for,
};

const PORT: u16 = 7222;
const OFFER_ONLY: u8 = 0x08;
const NO_DETOURS: u8 = 0x10;

struct Item {
    status: u16,
    fields: String,
    body: Vec<u8>,
}

fn id(key: &str) -> [u8; 16] {
    *blake3::hash(key.as_bytes()).as_bytes().first_chunk().unwrap()
}

fn address(node: &Node) -> [u8; 16] {
    node.v4().to_ipv6_mapped().octets()
}

fn be16(bytes: &[u8]) -> usize {
    u16::from_be_bytes([bytes[0], bytes[1]]).into()
}

/// Sends requests until an offer comes, and returns its holder and version.
fn ask(from: &Node, server: &Node, key: &str) -> (IpAddr, [u8; 8]) {
    let socket = from.enter(|| UdpSocket::bind((from.v4(), 0))).unwrap();
    socket.set_ttl(64).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    let mut request = vec![0xca, 1, 1, 0, 0, OFFER_ONLY, 0, 0];
    request.extend(rand::random::<[u8; 4]>());
    request.extend(socket.local_addr().unwrap().port().to_be_bytes());
    request.extend([0xff, 0]);
    request.extend([id(key), address(from), address(server)].concat());
    request.resize(108, 0);
    request.extend((key.len() as u16).to_be_bytes());
    request.extend([0, 0]);
    request.extend(key.as_bytes());
    request.resize(request.len().next_multiple_of(4), 0);
    wait_for("an offer", || {
        socket.send_to(&request, (server.v4(), PORT)).unwrap();
        request[5] |= NO_DETOURS;
        request[111] = request[111].wrapping_add(1);
        let mut reply = [0; 1232];
        socket.recv(&mut reply).ok()?;
        assert!(reply[2] != 5 || reply[64] != 2, "refused for reason {}", reply[65]);
        let holder = Ipv6Addr::from(<[u8; 16]>::try_from(&reply[48..64]).unwrap());
        (reply[2] == 3).then(|| (holder.to_canonical(), reply[88..96].try_into().unwrap()))
    })
}

/// Gets the item with this key, and checks its key and its digest.
fn fetch(from: &Node, server: &Node, key: &str) -> Item {
    let (holder, version) = ask(from, server, key);
    let mut stream = from.enter(|| TcpStream::connect((holder, PORT))).unwrap();
    stream.set_read_timeout(Some(patience())).unwrap();
    let key_len = (key.len() as u16).to_be_bytes();
    let pull =
        [&[0xca, 1, 0, 0][..], &id(key), &version, &[0; 42], &key_len, key.as_bytes()].concat();
    stream.write_all(&[&(1 << 24 | pull.len() as u32).to_be_bytes()[..], &pull].concat()).unwrap();

    let (mut head, mut body) = (Vec::new(), Vec::new());
    let seal = loop {
        let mut prefix = [0; 4];
        stream.read_exact(&mut prefix).unwrap();
        let mut payload = vec![0; u32::from_be_bytes(prefix) as usize & 0xff_ffff];
        stream.read_exact(&mut payload).unwrap();
        match prefix[0] {
            // The server does not sign, so a seal has 33 bytes.
            2 => head = payload.split_off(if payload[16] & 2 == 0 { 17 } else { 17 + 33 + 32 }),
            3 => body.extend(payload),
            4 => break payload,
            5 => panic!("refused for reason {}", payload[0]),
            _ => {}
        }
    };
    let (key_end, fields_len) = (10 + be16(&head[6..]), be16(&head[8..]));
    head.truncate(key_end + fields_len);
    assert_eq!(&head[10..key_end], key.as_bytes());
    let digest = blake3::hash(&[&head[..], blake3::hash(&body).as_bytes()].concat());
    assert_eq!(digest.as_bytes(), &seal[..32]);
    let fields = String::from_utf8(head[key_end..].to_vec()).unwrap();
    Item { status: be16(&head[4..]) as u16, fields, body }
}

/// The steps of "Clients that do not know pieces", for a client that sends no request fields.
fn get(from: &Node, server: &Node, url: &str) -> Item {
    let item = fetch(from, server, url);
    if item.status != 100 {
        return item;
    }
    let names = item.fields.lines().filter_map(|line| line.strip_prefix("vary: "));
    let mut names: Vec<_> = names.flat_map(|it| it.split(',')).map(str::trim).collect();
    names.sort_unstable();
    fetch(from, server, &format!("{url}\n{}\n", names.join("\n")))
}

#[test]
fn it_gets_a_whole_body_of_any_length() {
    require_lab!();
    let mesh = Mesh::start_with(Topology::chain(3).build(), |it| (it < 3).then(String::new));
    let (client, server) = (mesh.node(3), mesh.node(1));
    for (len, is_warm) in [(256 << 10, false), ((256 << 10) + 1, false), (2_000_000, true)] {
        let file = mesh.origin.host(&format!("/{len}"), StaticFile::new(len));
        if is_warm {
            mesh.fetch(2, &file.item());
        }
        let item = get(client, server, &file.url);
        assert!(item.status == 200 && item.body == file.bytes(0..len), "{len}: {}", item.fields);

        let bare = fetch(client, server, &file.url);
        let is_manifest = bare.status == 100 && bare.fields.ends_with("vary: cache-user-whole\r\n");
        assert_eq!(is_manifest, len > 256 << 10, "{len}: {}", bare.fields);
    }
}

#[test]
fn it_may_ask_for_the_whole_variant_at_once() {
    require_lab!();
    let mesh = Mesh::start_with(Topology::chain(2).build(), |it| (it == 1).then(String::new));
    for len in [500, 600_000] {
        let file = mesh.origin.host(&format!("/{len}"), StaticFile::new(len));
        let item = fetch(mesh.node(2), mesh.node(1), &format!("{}\ncache-user-whole\n", file.url));
        assert!(item.status == 200 && item.body == file.bytes(0..len), "{len}: {}", item.fields);
    }
}

#[test]
fn it_gets_the_whole_body_of_a_url_that_varies() {
    require_lab!();
    let mesh = Mesh::start_with(Topology::chain(2).build(), |it| (it == 1).then(String::new));
    let body = content("varies", 600_000);
    let reply = Reply::fresh(&body, 600).header("ETag", "\"1\"");
    mesh.origin.serve("/varies", reply.header("Vary", "Accept-Language, Accept-Encoding"));
    let item = get(mesh.node(2), mesh.node(1), &mesh.origin.url("/varies"));
    assert!(item.status == 200 && item.body == body[..], "{}", item.fields);
}
