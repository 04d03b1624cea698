//! What a release made public, and has since been replaced.

use std::sync::OnceLock;

use crate::{Program, Release};

impl Program {
    #[deprecated = "use `Release::FIRST.daemon()`"]
    pub fn first_release() -> Result<&'static Self, &'static str> {
        static PROGRAM: OnceLock<Result<Program, String>> = OnceLock::new();
        PROGRAM.get_or_init(|| Release::FIRST.daemon()).as_ref().map_err(String::as_str)
    }
}
