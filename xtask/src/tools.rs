//! `cargo xtask tools`: the set-up that the tests would do on first use, ahead of time.

use anyhow::Result;
use testbed::tools::Tool;

#[derive(clap::Args)]
pub struct Args {
    /// Also build Flux and Argo CD, for `cargo xtask consumers`
    #[arg(long)]
    consumers: bool,
}

pub fn run(args: Args) -> Result<()> {
    for tool in Tool::ALL {
        println!("{}", tool.path()?.display());
    }
    if args.consumers {
        crate::consumers::build_programs()?;
    }
    Ok(())
}
