// Sends UDP packets to DPDK's null driver. As testpmd's txonly does, it writes only the headers.

#include <rte_eal.h>
#include <rte_ethdev.h>
#include <rte_ip.h>
#include <rte_udp.h>

enum { BURST = 128 };

struct headers {
    struct rte_ether_hdr ethernet;
    struct rte_ipv4_hdr ip;
    struct rte_udp_hdr udp;
} __attribute__((packed, aligned(2)));

static struct rte_mempool *pool;

bool null_open(void) {
    char *arguments[] = {"compare",     "--no-huge",      "-m",               "512",
                         "--no-pci",    "--no-shconf",    "--no-telemetry",   "--vdev=net_null0",
                         "--log-level", "lib.eal:error"};
    struct rte_eth_conf defaults = {0};
    if (rte_eal_init(RTE_DIM(arguments), arguments) < 0)
        return false;
    pool = rte_pktmbuf_pool_create("packets", 4095, 256, 0, RTE_MBUF_DEFAULT_BUF_SIZE, SOCKET_ID_ANY);
    return pool && rte_eth_dev_configure(0, 0, 1, &defaults) == 0 &&
           rte_eth_tx_queue_setup(0, 0, 512, SOCKET_ID_ANY, NULL) == 0 && rte_eth_dev_start(0) == 0;
}

// Sends a packet of `length` bytes to each of `hosts`.
bool null_send(const uint32_t *hosts, size_t count, uint16_t length) {
    // Static, or the compiler rebuilds it on the stack for each packet and stalls reading it back.
    static struct headers headers = {
        .ethernet.ether_type = RTE_BE16(RTE_ETHER_TYPE_IPV4),
        .ip = {.version_ihl = RTE_IPV4_VHL_DEF, .time_to_live = 64, .next_proto_id = IPPROTO_UDP},
    };
    headers.ip.total_length = rte_cpu_to_be_16(length - offsetof(struct headers, ip));
    headers.udp.dgram_len = rte_cpu_to_be_16(length - offsetof(struct headers, udp));
    for (size_t sent = 0; sent < count; sent += BURST) {
        struct rte_mbuf *packets[BURST];
        uint16_t burst = RTE_MIN(count - sent, (size_t)BURST);
        if (rte_pktmbuf_alloc_bulk(pool, packets, burst) != 0)
            return false;
        for (uint16_t i = 0; i < burst; i++) {
            struct headers *written = rte_pktmbuf_mtod(packets[i], struct headers *);
            *written = headers;
            written->ip.dst_addr = rte_cpu_to_be_32(hosts[sent + i]);
            packets[i]->pkt_len = packets[i]->data_len = length;
        }
        if (rte_eth_tx_burst(0, 0, packets, burst) != burst)
            return false;
    }
    return true;
}
