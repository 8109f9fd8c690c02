//! A QUIC connection in a simulation, with both its ends in hand.

use super::*;
use crate::quic::{Connection, Error, RecvStream};

pub(crate) struct QuicPair {
    pub(crate) simulation: Simulation,
    /// The server's core, which also runs the test's tasks.
    pub(crate) core: Core,
    pub(crate) server: Connection,
    pub(crate) client: Connection,
}

impl QuicPair {
    /// Connects over a perfect path, and lets MTU discovery end.
    pub(crate) fn new(seed: u64, builder: &Builder, round_trip: Duration) -> Self {
        let (simulation, server, client) = Simulation::pair(seed, builder, round_trip);
        let mut pair = Self::connect(simulation, server, client, SERVER);
        pair.simulation.run(10 * round_trip + 200 * MILLISECOND);
        pair
    }

    pub(crate) fn connect(
        mut simulation: Simulation,
        core: Core,
        client: Core,
        address: SocketAddr,
    ) -> Self {
        let (server_tls, client_tls) = tls();
        let listener = core.listen_quic(address, &server_tls).unwrap();
        let (server, client) = simulation.block_on(&core, async move {
            let client = client
                .connect_quic(address, NAME, &client_tls)
                .await
                .unwrap();
            (listener.accept().await.unwrap(), client)
        });
        Self {
            simulation,
            core,
            server,
            client,
        }
    }

    #[track_caller]
    pub(crate) fn block_on<T: 'static>(
        &mut self,
        run: impl AsyncFnOnce(Connection, Connection) -> T + 'static,
    ) -> T {
        let (server, client) = (self.server.clone(), self.client.clone());
        self.simulation
            .block_on(&self.core, async move { run(server, client).await })
    }

    /// Starts an endless download, and returns a count of the bytes that the client has read.
    pub(crate) fn download(&self) -> Rc<Cell<usize>> {
        flood(&self.core, &self.server, &self.client)
    }

    pub(crate) fn upload(&self) -> Rc<Cell<usize>> {
        flood(&self.core, &self.client, &self.server)
    }

    /// Checks that `length` bytes get from the server to the client intact.
    #[track_caller]
    pub(crate) fn assert_delivers(&mut self, length: usize) {
        let received = self.block_on(async move |server, client| {
            let send = async { server.open_uni().await?.write(content(length)).await };
            let receive = async { read_to_end(client.accept_uni().await?).await };
            futures_util::future::try_join(send, receive).await
        });
        assert!(received.unwrap().1 == content(length));
    }

    /// What the server sends in the next `duration`.
    pub(crate) fn record(&mut self, duration: Duration) -> Wire {
        Wire::record(&mut self.simulation, A[0], duration)
    }
}

/// Starts an endless stream, and returns a count of the bytes that have been read.
pub(crate) fn flood(core: &Core, from: &Connection, to: &Connection) -> Rc<Cell<usize>> {
    let (from, to, count) = (from.clone(), to.clone(), Rc::new(Cell::new(0)));
    core.spawn(async move {
        let (mut stream, chunk) = (
            from.open_uni().await.unwrap(),
            Bytes::from(vec![7; 1 << 20]),
        );
        while stream.write(chunk.clone()).await.is_ok() {}
    });
    let read = count.clone();
    core.spawn(async move {
        let mut stream = to.accept_uni().await.unwrap();
        while let Ok(Some(bytes)) = stream.read().await {
            read.set(read.get() + bytes.len());
        }
    });
    count
}

pub(crate) async fn read_to_end(mut stream: RecvStream) -> Result<Vec<u8>, Error> {
    let mut all = Vec::new();
    while let Some(bytes) = stream.read().await? {
        all.extend_from_slice(&bytes);
    }
    Ok(all)
}
