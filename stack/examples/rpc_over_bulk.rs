//! Requests keep their latency beside bulk transfers that fill a 100 Mbit/s limit.

use std::io;
use std::time::Duration;

use carousel_net::tcp::Listener;
use carousel_net::{BoxError, Bytes, Class, Core, Policy, Rate, Stack};

fn main() -> Result<(), BoxError> {
    let classes = [Class::new("rpc").with_priority(1), Class::new("bulk")];
    let policy = Policy::new()
        .with_limit(Rate::from_mbit(100))
        .with_classes(classes)?;
    Ok(Stack::builder().policy(policy).run(|core| async move {
        let listener = core.listen_tcp("127.0.0.1:0".parse()?)?;
        for _ in 0..50 {
            start_bulk(&core, &listener).await?;
        }

        let mut client = core.connect_tcp(listener.local_addr()).await?;
        let mut server = listener.accept().await?;
        client.set_class("rpc")?;
        server.set_class("rpc")?;
        core.spawn(async move {
            while let Some(request) = server.read().await? {
                server.write(request).await?;
            }
            io::Result::Ok(())
        });
        let mut waits = Vec::new();
        for _ in 0..100 {
            core.sleep(Duration::from_millis(10)).await;
            let start = core.now();
            client.write("?").await?;
            client.read().await?;
            waits.push(core.now() - start);
        }
        waits.sort();
        println!(
            "Median round trip beside 50 bulk transfers: {:.2?}",
            waits[50]
        );
        Ok(())
    })?)
}

async fn start_bulk(core: &Core, listener: &Listener) -> Result<(), BoxError> {
    let mut receiver = core.connect_tcp(listener.local_addr()).await?;
    let mut sender = listener.accept().await?;
    sender.set_class("bulk")?;
    core.spawn(async move { while let Ok(Some(_)) = receiver.read().await {} });
    core.spawn(
        async move { while sender.write(Bytes::from_static(&[0; 16_384])).await.is_ok() {} },
    );
    Ok(())
}
