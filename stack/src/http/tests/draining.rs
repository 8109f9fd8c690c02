//! Stopping a server.

use super::*;

impl Bed {
    /// Stops the server, and returns how long it took.
    pub(super) fn drain(&mut self) -> Duration {
        let (start, serving) = (self.simulation.now(), self.serving.take().unwrap());
        self.stop = None;
        self.run(serving);
        self.simulation.now().duration_since(start)
    }
}

#[test]
fn a_response_under_way_is_finished() {
    for &via in ALL {
        let mut bed = Bed::new();
        let response = bed.open(via, "/bytes/2000000?8");
        let body = bed.core.spawn(read(response));
        let took = bed.drain();
        assert!(
            (1900 * MILLISECOND..2500 * MILLISECOND).contains(&took),
            "{took:?} via {via:?}"
        );
        assert!(bed.run(body).unwrap() == content(2_000_000));
    }
}

#[test]
fn idle_connections_do_not_hold_the_server_up() {
    for &via in ALL {
        let mut bed = Bed::new();
        let (_unused, mut used) = (bed.connect(via), bed.connect(via));
        let _used = bed
            .run(async { fetch(&mut used, get("/bytes/1")).await.map(|_| used) })
            .unwrap();
        let took = bed.drain();
        assert!(took < 200 * MILLISECOND, "{took:?} via {via:?}");
    }
}

#[test]
fn no_new_work_is_taken() {
    for &via in ALL {
        let mut bed = Bed::new();
        let mut client = bed.connect(via);
        let (response, mut client) =
            bed.run(async { (client.send(get("/bytes/2000000?8")).await, client) });
        let body = bed.core.spawn(read(response.unwrap()));
        bed.stop = None;
        bed.simulation.run(100 * MILLISECOND);
        assert!(bed.try_connect(via).is_err(), "via {via:?}");
        assert!(
            bed.run(async move { client.send(get("/bytes/1")).await })
                .is_err()
        );
        assert_eq!(bed.run(body).unwrap().len(), 2_000_000);
        assert_eq!(bed.seen.requests.get(), 1);
    }
}

#[test]
fn what_outlasts_the_grace_is_cut_off() {
    for &via in ALL {
        let mut bed = Bed::new();
        let response = bed.open(via, "/endless/10000?8");
        let body = bed.core.spawn(discard(response));
        let took = bed.drain();
        assert!(took.abs_diff(GRACE) < MILLISECOND, "{took:?} via {via:?}");
        assert!(bed.run(body).is_err());
        assert_eq!(bed.alive(), 0);
    }
}
