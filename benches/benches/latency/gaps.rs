//! The time between bursts at a receiver, when they are due every 232 µs.

use std::io::Read;
use std::net::{SocketAddr, TcpStream};
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use carousel_net::{BoxError, Core, Rate, Stack};

use crate::peers::in_tokio;
use crate::{LOOPBACK, ROUNDS, apart, report};

pub(crate) fn run() -> Result<(), BoxError> {
    let (mut alone, mut embedded) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        alone.extend(apart(
            |tell| Ok(Stack::builder().run(|core| send(core, tell))?),
            receive,
        )?);
        let server = |tell| {
            in_tokio(async {
                Ok(Stack::builder()
                    .run_in_tokio(|core| send(core, tell))
                    .await?)
            })
        };
        embedded.extend(apart(server, receive)?);
    }
    println!("Gap between bursts at 100 Mbit/s");
    report([("On its own", alone), ("Inside tokio", embedded)].into_iter());
    Ok(())
}

async fn send(core: Core, tell: Sender<SocketAddr>) -> Result<(), BoxError> {
    let listener = core.listen_tcp(LOOPBACK)?;
    tell.send(listener.local_addr())?;
    let mut stream = listener.accept().await?;
    stream.set_pace(Rate::from_mbit(100));
    Ok(stream.write(vec![0; 4_000_000]).await?)
}

fn receive(address: SocketAddr) -> Result<Vec<Duration>, BoxError> {
    let (mut stream, mut buffer, mut arrivals) =
        (TcpStream::connect(address)?, vec![0; 1 << 16], Vec::new());
    while stream.read(&mut buffer)? > 0 {
        arrivals.push(Instant::now());
    }
    Ok(arrivals.windows(2).map(|pair| pair[1] - pair[0]).collect())
}
