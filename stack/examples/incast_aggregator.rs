//! Asks 50 workers at once, and takes their answers in at 200 Mbit/s in all, so that they do not
//! overflow the switch port in front of it. The workers are ordinary threads that pace nothing.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::thread;

use carousel_net::{BoxError, Core, Policy, Rate, Stack};
use futures_util::future::try_join_all;

fn main() -> Result<(), BoxError> {
    let workers: Vec<_> = (0..50).map(|_| start_worker()).collect::<Result<_, _>>()?;
    let policy = Policy::new().with_ingress_limit(Rate::from_mbit(200));
    Ok(Stack::builder().policy(policy).run(|core| async move {
        let start = core.now();
        let answers = try_join_all(workers.iter().map(|worker| ask(&core, *worker))).await?;
        let total: usize = answers.iter().sum();
        println!(
            "{total} bytes in {:.3} s",
            (core.now() - start).as_secs_f64()
        );
        Ok(())
    })?)
}

async fn ask(core: &Core, worker: SocketAddr) -> io::Result<usize> {
    let (mut stream, mut length) = (core.connect_tcp(worker).await?, 0);
    stream.write("?").await?;
    while let Some(bytes) = stream.read().await? {
        length += bytes.len();
    }
    Ok(length)
}

fn start_worker() -> io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr();
    thread::spawn(move || {
        let (mut stream, _) = listener.accept()?;
        stream.read_exact(&mut [0])?;
        stream.write_all(&[7; 500_000])
    });
    address
}
