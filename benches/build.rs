//! With the feature `dpdk`, compiles the sender for DPDK's null driver.

fn main() {
    const SOURCE: &str = "src/pacer/null.c";
    println!("cargo::rerun-if-changed={SOURCE}");
    #[cfg(feature = "dpdk")]
    {
        let flags = pkg_config::Config::new()
            .cargo_metadata(false)
            .probe("libdpdk");
        cc::Build::new()
            .file(SOURCE)
            .includes(flags.expect("libdpdk is missing").include_paths)
            .flags(["-include", "rte_config.h", "-march=native"])
            .opt_level(3)
            .compile("null_sender");
        pkg_config::probe_library("libdpdk").expect("libdpdk is missing");
    }
}
