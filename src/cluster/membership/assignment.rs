//! Which node should serve which partition. Every node works this out for itself.

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Returns each partition's node. It uses rendezvous hashing within even quotas, so the nodes'
/// shares differ by at most one, and a change of nodes moves few partitions.
pub(crate) fn assign(partitions: u32, nodes: &[String]) -> Vec<Option<&String>> {
    let mut assigned = vec![None; partitions as usize];
    let Some(quota) = assigned.len().checked_div(nodes.len()) else { return assigned };
    let mut spare = assigned.len() % nodes.len();
    let mut pairs: Vec<_> = (0..assigned.len())
        .flat_map(|partition| (0..nodes.len()).map(move |node| (partition, node)))
        .collect();
    pairs.sort_by_cached_key(|&(partition, node)| {
        xxh3_64_with_seed(nodes[node].as_bytes(), partition as u64)
    });
    let mut shares = vec![0; nodes.len()];
    for (partition, node) in pairs {
        if assigned[partition].is_none()
            && (shares[node] < quota || (shares[node] == quota && spare > 0))
        {
            spare -= usize::from(shares[node] == quota);
            shares[node] += 1;
            assigned[partition] = Some(&nodes[node]);
        }
    }
    assigned
}

#[cfg(test)]
mod tests {
    use super::assign;

    #[test]
    fn every_partition_has_a_node_and_shares_are_even() {
        for count in 1..20 {
            let nodes: Vec<_> = (0..count).map(|number| format!("node-{number}")).collect();
            let assigned = assign(16, &nodes);
            assert!(assigned.iter().all(Option::is_some));
            for node in &nodes {
                let share = assigned.iter().filter(|&&owner| owner == Some(node)).count();
                assert!(
                    (16 / count..=16usize.div_ceil(count)).contains(&share),
                    "{share} of {count}"
                );
            }
        }
    }
}
