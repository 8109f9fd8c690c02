//! The stack as a task of tokio's, sending a megabyte at 8 Mbit/s to each client of port 7000.
//!
//! ```sh
//! cargo run -p carousel-net --features tokio --example inside_tokio
//! ```

use carousel_net::{BoxError, Rate, Stack};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::runtime;
use tokio::task::{self, LocalSet};

fn main() -> Result<(), BoxError> {
    let runtime = runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let stack = Stack::builder().run_in_tokio(|core| async move {
        let listener = core.listen_tcp("127.0.0.1:7000".parse()?)?;
        println!("Listening on {}", listener.local_addr());
        loop {
            let mut stream = listener.accept().await?;
            stream.set_pace(Rate::from_mbit(8));
            task::spawn_local(async move {
                io::copy(&mut io::repeat(7).take(1_000_000), &mut stream).await?;
                stream.shutdown().await
            });
        }
    });
    Ok(LocalSet::new().block_on(&runtime, stack)?)
}
