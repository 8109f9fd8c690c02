//! A TCP client that only counts bytes.
//!
//! `carousel get` reads each response as HTTP, which costs it as much as sending costs the server.
//! This client costs less, so that the server's core is the one that fills.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use carousel_lab::{Port, SERVER_V4};
use carousel_net::Stack;
use serde_json::json;

/// Downloads on so many `connections` for `span`, and prints two fields of `carousel get --json`.
pub(crate) fn run(connections: usize, span: Duration) {
    let builder = Stack::builder()
        .device(super::CLIENT_DEVICE.parse().unwrap())
        .address(super::CLIENT_ADDRESS.parse().unwrap())
        .dpdk_eal(Port::EAL.split_whitespace());
    let ran = builder.run(move |core| async move {
        let counts: Rc<[Cell<usize>]> = vec![Cell::new(0); connections].into();
        for index in 0..connections {
            let (own_core, counts) = (core.clone(), counts.clone());
            core.spawn(async move {
                let server = SocketAddr::new(SERVER_V4, 8080);
                let mut stream = own_core.connect_tcp(server).await.unwrap();
                let request = "GET /large HTTP/1.1\r\nHost: test\r\n\r\n";
                stream.write(request).await.unwrap();
                while let Some(bytes) = stream.read().await.unwrap() {
                    counts[index].update(|count| count + bytes.len());
                }
            });
        }
        let start = core.now();
        core.sleep(span).await;
        let bytes = Vec::from_iter(counts.iter().map(|count| count.get() as f64));
        let rate = bytes.iter().sum::<f64>() * 8.0 / (core.now() - start).as_secs_f64();
        let fairness = carousel_lab::jain_index(bytes);
        println!(
            "{}",
            json!({ "bits_per_second": rate, "fairness": fairness })
        );
        Ok(())
    });
    ran.unwrap();
}
