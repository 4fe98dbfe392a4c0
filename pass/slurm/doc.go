// Package slurm spreads passes over a cluster that has a shared file system.
//
// A driver opens a [Cluster] on a work folder. For each pass it writes a plan there, which deals the blocks out to
// shards, and has Slurm start a program for each: as srun steps inside an allocation, and as an sbatch array outside
// one. That program calls [RunShard], which publishes a checksummed partial result. The driver trusts those files and
// not exit codes, starts lost shards again, and adds the partials up in the order of their shards.
//
// Nothing but files passes between them, so [Options.Submit] can put any other batch system in Slurm's place.
//
// The package does not know what the matrix is. The driver describes it in a [Source], and the shard's [Worker] turns
// the description back into a matrix.
package slurm
