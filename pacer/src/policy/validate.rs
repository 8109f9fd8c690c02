//! Checks that a list of classes is a tree, within the limits.

use std::collections::HashMap;

use super::classifier::network;
use super::error::{Fault, quote};
use super::{Class, Match, Policy};

/// The shape of a valid list of classes, by their positions in it.
#[derive(Debug, Default)]
pub(super) struct Family {
    /// By [`fold`]ed name.
    pub(super) by_name: HashMap<String, usize>,
    /// The children of each class, in order, and last the root's.
    pub(super) children: Vec<Vec<usize>>,
}

pub(super) fn validate(classes: &[Class]) -> Result<Family, Fault> {
    if classes.len() > Policy::MAX_CLASSES {
        return Err(Fault {
            class: Policy::MAX_CLASSES,
            key: "name",
            message: format!("a policy has at most {} classes", Policy::MAX_CLASSES),
        });
    }
    let fault = |class: usize, (key, cause): (&'static str, String)| Fault {
        class,
        key,
        message: format!("class {} {cause}", quote(&classes[class].name)),
    };

    let mut by_name = HashMap::with_capacity(classes.len());
    let mut rules = 0usize;
    for (index, class) in classes.iter().enumerate() {
        check(class, &mut rules).map_err(|cause| fault(index, cause))?;
        if by_name.insert(fold(&class.name), index).is_some() {
            return Err(fault(index, ("name", "is defined twice".into())));
        }
    }

    let root = classes.len();
    let mut parents = Vec::with_capacity(root);
    let mut children = vec![Vec::new(); root + 1];
    for (index, class) in classes.iter().enumerate() {
        let parent = match &class.parent {
            None => root,
            Some(name) => *by_name.get(&fold(name)).ok_or_else(|| {
                let cause = format!("has the parent {}, but no class has that name", quote(name));
                fault(index, ("parent", cause))
            })?,
        };
        parents.push(parent);
        children[parent].push(index);
    }

    let lineage = |class| std::iter::successors(Some(class), |&at| parents.get(at).copied());
    if let Some(deep) = (0..root).find(|&at| lineage(at).nth(Policy::MAX_DEPTH + 1).is_some()) {
        // A walk longer than the list has entered a cycle.
        return Err(match lineage(deep).nth(root + 1) {
            Some(inside) => {
                let cause = "is its own ancestor: the parents form a cycle".into();
                let first = lineage(inside).take(root).min().unwrap_or(inside);
                fault(first, ("parent", cause))
            }
            None => {
                let cause = format!("is nested more than {} levels deep", Policy::MAX_DEPTH);
                fault(deep, ("parent", cause))
            }
        });
    }
    for (count, at) in (0..root).filter(|&at| classes[at].fleet).enumerate() {
        let cause = if classes[at].rate.is_none() {
            "is for a fleet, but has no `rate` to share".into()
        } else if lineage(at).any(|above| classes.get(above).is_some_and(|class| class.per_peer)) {
            "is per peer, which a fleet cannot share: mark a class above it instead".into()
        } else if count == Policy::MAX_FLEET_CLASSES {
            format!("is for a fleet, which shares at most {count} classes")
        } else {
            continue;
        };
        return Err(fault(at, ("fleet", cause)));
    }
    Ok(Family { by_name, children })
}

/// The form in which names are compared.
pub(super) fn fold(name: &str) -> String {
    name.trim().to_lowercase()
}

fn check(class: &Class, rules: &mut usize) -> Result<(), (&'static str, String)> {
    let name = &class.name;
    if name.trim().is_empty() || name.len() > MAX_NAME || name.contains(is_unprintable) {
        let cause = format!("needs a name of 1 to {MAX_NAME} bytes without control characters");
        return Err(("name", cause));
    }
    if let Some(weight) = class.weight.filter(|w| !(1..=MAX_WEIGHT).contains(w)) {
        let cause = format!("has the weight {weight}: use 1 to {MAX_WEIGHT}");
        return Err(("weight", cause));
    }
    if !(-MAX_PRIORITY..=MAX_PRIORITY).contains(&class.priority) {
        let priority = class.priority;
        let cause = format!("has the priority {priority}: use -{MAX_PRIORITY} to {MAX_PRIORITY}");
        return Err(("priority", cause));
    }
    match &class.matches {
        Some(matches) => check_match(matches, rules).map_err(|cause| ("match", cause)),
        None => Ok(()),
    }
}

fn is_unprintable(c: char) -> bool {
    c.is_control() || c == char::REPLACEMENT_CHARACTER
}

fn check_match(matches: &Match, rules: &mut usize) -> Result<(), String> {
    let pairs = (matches.peers.len().max(1)).saturating_mul(matches.ports.len().max(1));
    *rules = rules.saturating_add(pairs);
    if *rules > MAX_RULES {
        return Err(format!(
            "takes the policy past {MAX_RULES} combinations of a peer and a port"
        ));
    }
    if matches.ports.contains(&0) {
        return Err("matches the port 0: use 1 to 65535".into());
    }
    for &(address, len) in &matches.peers {
        let bits = if address.is_ipv4() { 32 } else { 128 };
        if len > bits {
            return Err(format!(
                "matches {address}/{len}, but the address has only {bits} bits"
            ));
        }
        let network = network(address, len);
        if network != address {
            return Err(format!(
                "matches {address}/{len}, which is ambiguous: write {network}/{len} \
                 for the network or {address}/{bits} for the host"
            ));
        }
    }
    Ok(())
}

const MAX_NAME: usize = 128;
const MAX_WEIGHT: u32 = 1_000_000;
const MAX_PRIORITY: i32 = 100;

/// Each is an entry in the classifier's table.
const MAX_RULES: usize = 1_000_000;
