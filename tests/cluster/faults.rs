//! Injects faults in a random order into a cluster that starts from the first release's streams.
//! `FAULT_SEED` and `FAULT_ROUNDS` give a longer run.

use crate::golden::restore_streams;
use crate::support::golden::{check_old_answers, folders};
use crate::support::nats::{Nats, wait_for_balance};
use crate::support::writers::Writers;
use crate::support::{Server, setting, signal};
use crate::{clients, run_exclusively, start, wait_for_lease_expiry};

#[derive(Debug, Clone, Copy)]
enum Fault {
    NodeDies,
    NodeLeaves,
    NodeFreezes,
    LeaderDies,
    NatsRestarts,
    StoreFills,
    EverythingDies,
}

#[test]
#[ignore = "needs NATS_SERVER"]
fn every_acknowledged_batch_counts_once_through_every_failure() {
    use Fault::*;
    let _exclusive = run_exclusively();
    let seed = setting("FAULT_SEED", 1);
    let mut random = fastrand::Rng::with_seed(seed);
    let mut nats = Nats::with_jetstream(3, Some("max_file_store: 48MB"), "");
    let folder = folders().into_iter().min().unwrap();
    restore_streams(&nats, &folder, 3);
    let mut nodes = start(&nats, 3, &[]);
    let writers = Writers::mixed(&nodes[0], 12);
    let settle = |nodes: &[Server]| {
        writers.send_to(clients(nodes));
        wait_for_balance(clients(nodes));
        writers.wait_for_progress();
    };
    for _ in 0..setting("FAULT_ROUNDS", 1) {
        let mut faults = [
            NodeDies,
            NodeLeaves,
            NodeFreezes,
            LeaderDies,
            NatsRestarts,
            StoreFills,
            EverythingDies,
        ];
        random.shuffle(&mut faults);
        for fault in faults {
            settle(&nodes);
            random.shuffle(&mut nodes);
            eprintln!("seed {seed}: {fault:?}");
            match fault {
                NodeDies => nodes.remove(0).kill(),
                NodeLeaves => assert!(nodes.remove(0).terminate().success()),
                NodeFreezes => {
                    signal(&nodes[0].process, "STOP");
                    wait_for_balance(clients(&nodes[1..]));
                    settle(&nodes[1..]);
                    signal(&nodes[0].process, "CONT");
                }
                LeaderDies => {
                    let leader =
                        nats.leader_of(["KV_topkd_leases", "topkd_log_0"][random.usize(..2)]);
                    nats.kill(leader);
                    settle(&nodes);
                    nats.launch(leader);
                }
                NatsRestarts => {
                    let server = random.usize(..3);
                    nats.terminate(server);
                    nats.launch(server);
                }
                StoreFills => {
                    nats.fill_store();
                    wait_for_lease_expiry();
                    nats.empty_store();
                }
                EverythingDies => {
                    nodes.clear();
                    (0..3).for_each(|server| nats.kill(server));
                    (0..3).for_each(|server| nats.launch(server));
                }
            }
            // Half of the time, a new node comes while the cluster is still recovering.
            if !nodes.is_empty() && random.bool() {
                settle(&nodes);
            }
            nodes.resize_with(3, || nats.node(&[]));
        }
    }
    settle(&nodes);
    writers.check(&nodes[2]);
    check_old_answers(&nodes[0], &folder);
}
