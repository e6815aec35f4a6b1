//! The bodies of the fuzz targets, which the tests run too. Each has a `check` that must return for
//! any bytes, and `samples` to start from.

pub mod cluster_file;
#[cfg(test)]
mod findings;
#[path = "../../../../fuzz/harness.rs"]
mod harness;
mod map;
mod member;
pub mod segments;
pub mod wire;

#[cfg(test)]
mod tests {
    use super::harness::holds_near;
    use super::*;

    #[test]
    fn any_frame_is_refused_or_served() {
        holds_near(&wire::samples(), 2000, wire::check);
    }

    #[test]
    fn any_segment_or_log_is_refused_or_recovered() {
        holds_near(&segments::samples(), 2000, segments::check);
    }

    #[test]
    fn any_cluster_file_is_refused_or_reads_back() {
        holds_near(&cluster_file::samples(), 2000, cluster_file::check);
    }
}
