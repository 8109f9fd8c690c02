//! A TCP echo server on port 7000 of any device.
//!
//! ```sh
//! cargo run -p carousel-net --example tcp_echo                              # kernel sockets
//! cargo run -p carousel-net --example tcp_echo -- packet:eth1 192.0.2.3/24  # our own TCP
//! ```

use std::net::Ipv4Addr;

use carousel_net::{BoxError, Cidr, Stack};

fn main() -> Result<(), BoxError> {
    let (mut builder, mut ip) = (Stack::builder(), Ipv4Addr::LOCALHOST.into());
    let mut arguments = std::env::args().skip(1);
    if let Some(device) = arguments.next() {
        let address: Cidr = arguments
            .next()
            .ok_or("give a device and an address")?
            .parse()?;
        (builder, ip) = (
            builder.device(device.parse()?).address(address),
            address.address(),
        );
    }
    Ok(builder.run(move |core| async move {
        let listener = core.listen_tcp((ip, 7000).into())?;
        println!("Listening on {}", listener.local_addr());
        loop {
            let mut stream = listener.accept().await?;
            core.spawn(async move {
                while let Some(bytes) = stream.read().await? {
                    stream.write(bytes).await?;
                }
                stream.finish().await
            });
        }
    })?)
}
