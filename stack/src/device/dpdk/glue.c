/*
 * The part of libdpdk that Rust cannot call: its inline functions, and structures whose layout
 * changes between releases. ffi.rs declares each function here; every decision is made in Rust.
 */

#include <string.h>

#include <rte_dev.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_mbuf.h>

#include "glue.h"

struct carousel_port_info {
    uint16_t max_queues;
    uint16_t max_mbufs;
    bool has_rss;
    bool has_receive_checksum;
    bool has_checksum;
    bool has_ipv4_checksum;
    bool has_segmentation;
};

struct carousel_port_status {
    uint64_t missed;
    uint32_t mbit; /* 0: unknown */
    bool is_up;
};

struct carousel_received {
    const uint8_t *bytes;
    uint32_t len;
    uint8_t checksum; /* 0: unverified, 1: valid, 2: partial */
};

#define RX_CHECKSUM (RTE_ETH_RX_OFFLOAD_TCP_CKSUM | RTE_ETH_RX_OFFLOAD_UDP_CKSUM)
#define TX_CHECKSUM (RTE_ETH_TX_OFFLOAD_TCP_CKSUM | RTE_ETH_TX_OFFLOAD_UDP_CKSUM)
#define TX_SEGMENTATION (TX_CHECKSUM | RTE_ETH_TX_OFFLOAD_TCP_TSO | RTE_ETH_TX_OFFLOAD_MULTI_SEGS)
#define RSS_FLOWS (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP)

int carousel_errno(void)
{
    return rte_errno;
}

/* The first port of the device `name`, or -1. */
int carousel_port_find(const char *name)
{
    struct rte_eth_dev_info info;
    uint16_t port;

    RTE_ETH_FOREACH_DEV(port) {
        if (rte_eth_dev_info_get(port, &info) != 0)
            continue;
        if (info.device != NULL && strcmp(rte_dev_name(info.device), name) == 0)
            return port;
    }
    return -1;
}

int carousel_port_info(uint16_t port, struct carousel_port_info *out)
{
    struct rte_eth_dev_info info;
    int error = rte_eth_dev_info_get(port, &info);

    if (error != 0)
        return error;
    out->max_queues = RTE_MIN(info.max_rx_queues, info.max_tx_queues);
    out->max_mbufs = info.tx_desc_lim.nb_seg_max;
    out->has_rss = (info.flow_type_rss_offloads & RSS_FLOWS) != 0;
    out->has_receive_checksum = (info.rx_offload_capa & RX_CHECKSUM) != 0;
    out->has_checksum = (info.tx_offload_capa & TX_CHECKSUM) == TX_CHECKSUM;
    out->has_ipv4_checksum = (info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_IPV4_CKSUM) != 0;
    out->has_segmentation = (info.tx_offload_capa & TX_SEGMENTATION) == TX_SEGMENTATION;
    return 0;
}

/* Fast release of mbufs stays off: it would ignore the reference that tells us of completion. */
int carousel_port_configure(uint16_t port, uint16_t queues, const struct carousel_port_info *use)
{
    struct rte_eth_conf conf = {0};
    struct rte_eth_dev_info info;
    int error = rte_eth_dev_info_get(port, &info);

    if (error != 0)
        return error;
    if (use->has_receive_checksum)
        conf.rxmode.offloads = info.rx_offload_capa & RX_CHECKSUM;
    if (use->has_rss && queues > 1) {
        conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
        conf.rx_adv_conf.rss_conf.rss_hf = info.flow_type_rss_offloads & RSS_FLOWS;
    }
    if (use->has_checksum)
        conf.txmode.offloads |= TX_CHECKSUM;
    if (use->has_ipv4_checksum)
        conf.txmode.offloads |= RTE_ETH_TX_OFFLOAD_IPV4_CKSUM;
    if (use->has_segmentation)
        conf.txmode.offloads |= TX_SEGMENTATION;
    return rte_eth_dev_configure(port, queues, queues, &conf);
}

int carousel_queue_setup(uint16_t port, uint16_t queue, uint16_t descriptors,
                         struct rte_mempool *pool)
{
    uint16_t rx = descriptors, tx = descriptors;
    unsigned int socket = rte_eth_dev_socket_id(port);
    int error = rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx, &tx);

    if (error == 0)
        error = rte_eth_rx_queue_setup(port, queue, rx, socket, NULL, pool);
    if (error == 0)
        error = rte_eth_tx_queue_setup(port, queue, tx, socket, NULL);
    return error;
}

/* Leaves as it is what the port does not tell. One that cannot report its link counts as up. */
void carousel_port_status(uint16_t port, struct carousel_port_status *status)
{
    struct rte_eth_link link;
    struct rte_eth_stats stats;
    int error = rte_eth_link_get_nowait(port, &link);

    if (error == 0) {
        status->is_up = link.link_status == RTE_ETH_LINK_UP;
        status->mbit = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
    } else if (error == -ENOTSUP) {
        status->is_up = true;
    }
    if (rte_eth_stats_get(port, &stats) == 0)
        status->missed = stats.imissed;
}

/* Closes the port and lets go of its device, so that it can be opened again. */
void carousel_port_close(uint16_t port)
{
    struct rte_eth_dev_info info;
    bool has_device = rte_eth_dev_info_get(port, &info) == 0 && info.device != NULL;

    if (rte_eth_dev_stop(port) == 0 && rte_eth_dev_close(port) == 0 && has_device)
        rte_dev_remove(info.device);
}

/* The largest cache, so that a batch reuses the last one's mbufs. The pool's own are long cold. */
struct rte_mempool *carousel_pool_create(const char *name, uint32_t size, uint16_t port)
{
    return rte_pktmbuf_pool_create(name, size, RTE_MEMPOOL_CACHE_MAX_SIZE, 0,
                                   RTE_MBUF_DEFAULT_BUF_SIZE, rte_eth_dev_socket_id(port));
}

uint16_t carousel_receive(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
    return rte_eth_rx_burst(port, queue, mbufs, count);
}

/* Describes a received frame. One in several mbufs is put together in `spare`, as far as it fits. */
struct carousel_received carousel_read(const struct rte_mbuf *mbuf, uint8_t *spare, uint32_t room)
{
    uint64_t checksum = mbuf->ol_flags & RTE_MBUF_F_RX_L4_CKSUM_MASK;
    uint32_t len = RTE_MIN(mbuf->pkt_len, room);

    return (struct carousel_received){
        .bytes = rte_pktmbuf_read(mbuf, 0, len, spare),
        .len = len,
        .checksum = checksum == RTE_MBUF_F_RX_L4_CKSUM_GOOD   ? 1
                    : checksum == RTE_MBUF_F_RX_L4_CKSUM_NONE ? 2
                                                              : 0,
    };
}

struct rte_mbuf *carousel_allocate(struct rte_mempool *pool)
{
    return rte_pktmbuf_alloc(pool);
}

/* Copies bytes to the end of a frame, adding mbufs as needed. False if the pool ran out. */
bool carousel_append(struct rte_mbuf *head, const uint8_t *bytes, size_t len)
{
    struct rte_mbuf *tail = rte_pktmbuf_lastseg(head);

    while (len > 0) {
        size_t count = RTE_MIN(len, (size_t)rte_pktmbuf_tailroom(tail));

        if (count == 0) {
            tail->next = rte_pktmbuf_alloc(head->pool);
            if (tail->next == NULL)
                return false;
            tail = tail->next;
            head->nb_segs++;
            continue;
        }
        memcpy(rte_pktmbuf_mtod_offset(tail, uint8_t *, tail->data_len), bytes, count);
        tail->data_len += count;
        head->pkt_len += count;
        bytes += count;
        len -= count;
    }
    return true;
}

/* Marks a frame with the work that the port is to do. */
void carousel_offload(struct rte_mbuf *mbuf, const struct carousel_offload *offload)
{
    mbuf->l2_len = offload->ip_start;
    mbuf->l3_len = offload->transport_start - offload->ip_start;
    mbuf->l4_len = offload->payload_start - offload->transport_start;
    mbuf->ol_flags |= offload->is_ipv4 ? RTE_MBUF_F_TX_IPV4 : RTE_MBUF_F_TX_IPV6;
    mbuf->ol_flags |= offload->is_tcp ? RTE_MBUF_F_TX_TCP_CKSUM : RTE_MBUF_F_TX_UDP_CKSUM;
    if (offload->needs_ipv4_checksum)
        mbuf->ol_flags |= RTE_MBUF_F_TX_IP_CKSUM;
    if (offload->segment_size != 0) {
        mbuf->tso_segsz = offload->segment_size;
        mbuf->ol_flags |= RTE_MBUF_F_TX_TCP_SEG;
    }
}

/* Lets the driver check a frame, and put its headers as the hardware wants them. */
bool carousel_prepare(uint16_t port, uint16_t queue, struct rte_mbuf *mbuf)
{
    return rte_eth_tx_prepare(port, queue, &mbuf, 1) == 1;
}

uint16_t carousel_transmit(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
    return rte_eth_tx_burst(port, queue, mbufs, count);
}

/* Frees a frame that the caller alone holds. */
void carousel_free(struct rte_mbuf *mbuf)
{
    rte_pktmbuf_free(mbuf);
}

/* A second reference to a frame's first mbuf, which outlasts the driver's. */
void carousel_watch(struct rte_mbuf *mbuf)
{
    rte_mbuf_refcnt_update(mbuf, 1);
}

bool carousel_is_freed(const struct rte_mbuf *mbuf)
{
    return rte_mbuf_refcnt_read(mbuf) == 1;
}

void carousel_unwatch(struct rte_mbuf *mbuf)
{
    rte_pktmbuf_free_seg(mbuf);
}
