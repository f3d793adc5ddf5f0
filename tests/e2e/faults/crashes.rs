//! kill -9, again and again, while all is being written.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use futures_util::future::{join_all, join3};
use tokio::time::{Instant, interval};

use cloudlet_sdk::Client;

use super::*;

const SIZES: [usize; 4] = [10, 5000, 200_000, 2 * MIB + 1];

fn client_of(addresses: &[String]) -> Client {
    addresses
        .iter()
        .fold(Client::builder(), |builder, address| builder.cloudlet(address))
        .build()
        .unwrap()
}

/// `ROUNDS=200` makes it longer.
#[tokio::test]
async fn kill_9_during_writes_gives_no_wrong_byte_and_loses_no_purge_and_no_state() {
    let (origin, version) = versioned(|head, body| head.sized(body)).await;
    let site = Site::new(&origin);
    let flags = ["--memory=4MiB", "--disk=256MiB"];
    let mut nodes = Vec::from(site.nodes::<2>(&flags).await);
    let floor = Cell::new(0);
    let acknowledged = RefCell::new(Vec::new());
    let checked = Cell::new(0);
    let state = |number: usize| noise(number as u64, 40_000);
    let rounds = amount("ROUNDS", 9);
    let mut pushes = 0..;

    // Whatever comes whole must be one version, and none that a purge has ruled out.
    let get = async |node: &Node, size: usize, name: usize| {
        let oldest = floor.get();
        let Ok(got) = node.grpc_get(node.request(&format!("/{size}/all/{name}"), &[])).await else {
            return false;
        };
        let version: u8 = got.header("etag").trim_matches('"').parse().unwrap();
        let Ok(body) = got.bytes().await else { return false };
        assert!(
            body == content(version, size) && version >= oldest,
            "version {version}, after {oldest}"
        );
        checked.set(checked.get() + 1);
        true
    };
    for round in 0..rounds {
        let victims = [0..1, 1..2, 0..2][round % 3].clone();
        let is_over = Cell::new(false);
        let kill_at = checked.get() + 8 + round * 7 % 24;
        let kill = || {
            if !is_over.replace(true) {
                nodes[victims.clone()].iter().for_each(|node| node.signal(Signal::KILL));
            }
        };
        let reads = join_all(nodes.iter().map(async |node| {
            for step in (round..).take_while(|_| !is_over.get()) {
                get(node, SIZES[step % SIZES.len()], step % 7).await;
                // However slow pushes are beside reads, some state is there to be lost.
                let is_due = checked.get() >= kill_at && !acknowledged.borrow().is_empty();
                if is_due && !round.is_multiple_of(4) {
                    kill();
                }
            }
        }));
        let purges = async {
            let current = version.next();
            let url = format!("{}/", origin.url);
            let line = format!(
                "purge --prefix {url} --json --cloudlet {}",
                nodes[round % 2].process.addresses().grpc
            );
            let (_, answer, _) = run(site.dir(), &line).await;
            if answer.contains(r#""confirmed":["a","b"]"#) {
                floor.set(current);
            }
            // Some rounds end the moment that the purge has returned.
            if round.is_multiple_of(4) {
                kill();
            }
        };
        let states = async {
            for number in pushes.by_ref().take_while(|_| !is_over.get()) {
                let push = states(&nodes[number % 2]).push(format!("s{number}"));
                if push.reader("f", Cursor::new(state(number))).await.is_ok() {
                    acknowledged.borrow_mut().push(number);
                }
            }
        };
        join3(reads, purges, states).await;

        for mut node in nodes.drain(victims.clone()) {
            node.process.wait().await.unwrap();
        }
        for victim in victims {
            let node = site.node(["a", "b"][victim], &nodes, &flags).await;
            assert!(get(&node, SIZES[round % SIZES.len()], round % 7).await);
            nodes.insert(victim, node);
        }
        all_see(&nodes, &["a", "b"]).await;
    }
    let acknowledged = acknowledged.into_inner();
    println!("{} bodies checked, {} states acknowledged", checked.get(), acknowledged.len());
    assert!(floor.get() > 0 && !acknowledged.is_empty());
    for number in acknowledged {
        pull(&nodes[number % 2], &format!("s{number}"), &state(number)).await.unwrap();
    }
}

/// Resident KiB, and open files.
fn usage(id: u32) -> [usize; 2] {
    let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap();
    let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    let files = fs::read_dir(format!("/proc/{id}/fd")).unwrap().count();
    [resident.trim().trim_end_matches(" kB").parse().unwrap(), files]
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "takes 15 minutes, or MINUTES"]
async fn soak_with_a_node_killed_every_half_minute() {
    let (origin, _) = versioned(|head, body| head.sized(body)).await;
    let site = Site::new(&origin);
    // The first node is never killed, so it would show a leak. So would the client.
    let names = ["a", "b", "c"];
    let flags = ["--memory=16MiB", "--disk=64MiB", "--peer-timeout=250ms"];
    let ports = names.map(|_| ReservedPort::new());
    let start = async |index: usize, peers: &[Node]| {
        let address = ports[index].flag("grpc-listen");
        site.node(names[index], peers, &[&flags[..], &[&address]].concat()).await
    };
    let mut nodes = Vec::new();
    for index in 0..names.len() {
        nodes.push(start(index, &nodes).await);
    }
    all_see(&nodes, &names).await;
    let addresses: Vec<_> =
        nodes.iter().map(|node| node.process.addresses().grpc.to_string()).collect();
    let end = Instant::now() + Duration::from_secs(60) * amount("MINUTES", 15) as u32;

    let apps = (0..6).map(|app| {
        let client = client_of(&addresses[app % 3..][..1]);
        let url = origin.url.clone();
        tokio::spawn(async move {
            let mut pace = interval(Duration::from_millis(25));
            let mut random = app as u64;
            let mut counts = [0; 2];
            while pace.tick().await < end {
                random = random.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
                let object = (random >> 33) % 3000 * ((random >> 48) % 3000) / 3000;
                let size = if object % 100 == 99 { SIZES[3] } else { SIZES[object as usize % 3] };
                let reply = client.get(format!("{url}/{size}/{object}")).await.unwrap();
                counts[usize::from(reply.source() == cloudlet_sdk::Source::Direct)] += 1;
                assert!(reply.bytes().await.unwrap() == content(0, size));
            }
            counts
        })
    });
    let apps = Vec::from_iter(apps);
    let mut pace = interval(Duration::from_secs(30));
    let mut samples = Vec::new();
    pace.tick().await;
    while pace.tick().await < end {
        // The origin is in the clients' process.
        origin.forget();
        samples.push([nodes[0].process.id().unwrap(), std::process::id()].map(usage));
        println!(
            "KiB and files of the first node, and of the clients: {:?}",
            samples.last().unwrap()
        );
        let victim = 1 + samples.len() % 2;
        nodes.remove(victim).end(Signal::KILL).await;
        let node = start(victim, &nodes).await;
        nodes.insert(victim, node);
    }
    let counts = join_all(apps).await.into_iter().map(Result::unwrap);
    let [served, direct] = counts.fold([0, 0], |sum, one| [sum[0] + one[0], sum[1] + one[1]]);
    println!("{served} replies from the site, {direct} direct, after {} kills", samples.len());
    assert!(direct < served / 10);

    let thirds: Vec<_> = samples.chunks(samples.len().div_ceil(3)).collect();
    for (process, what) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        let [middle, last] =
            [1, 2].map(|third| thirds[third].iter().map(|all| all[process][what]).max().unwrap());
        assert!(last <= middle + middle / 10 + 5, "from {middle} to {last}");
    }
}
