package peer

import (
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
	"github.com/tpckv/tpckv/kv"
)

// The messages of two-phase commit. The order of fields is the format.

func refusal(c *wire.Codec, m *tpc.Refusal) {
	defer c.End(c.Begin())
	wire.String(c, &m.Reason)
	wire.Bool(c, &m.Reset)
}

func fence(c *wire.Codec, m *tpc.Fence) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Slave)
	wire.Pointer(c, &m.Catalog, Catalog)
	require(c, m.Catalog != nil, "a fence has no catalog")
}

func report(c *wire.Codec, m *tpc.Report) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.LastID)
	wire.Slice(c, &m.Batches, Record)
	wire.Slice(c, &m.Marks, mark)
	wire.Bool(c, &m.Unsure)
	wire.Uint(c, &m.Holds)
	usage(c, &m.Usage)
	wire.Slice(c, &m.Gaps, gap)
	wire.Slice(c, &m.Voided, wire.Uint)
}

func mark(c *wire.Codec, m *tpc.Mark) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Slave)
	wire.Uint(c, &m.ID)
}

func placement(c *wire.Codec, m *tpc.Placement) {
	defer c.End(c.Begin())
	wire.Pointer(c, &m.Catalog, Catalog)
	require(c, m.Catalog != nil, "a placement has no catalog")
}

func voteRequest(c *wire.Codec, m *tpc.VoteRequest) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Batch)
	wire.Int(c, &m.Now)
	wire.Uint(c, &m.Partitions)
	wire.Slice(c, &m.Slaves, wire.Uint)
	wire.Slice(c, &m.Txns, part)
}

func part(c *wire.Codec, p *tpc.Part) {
	defer c.End(c.Begin())
	wire.Uint(c, &p.ID)
	wire.Slice(c, &p.Ops, op)
}

// spaces is how many a tpc.Name has room for, the slaves' own included.
const spaces kv.Space = 4

func op(c *wire.Codec, op *kv.Op) {
	wire.Op(c, op)
	require(c, op.Space < spaces, "an operation's space is out of range")
	require(c, op.Offset >= 0 && op.Length >= 0, "an operation's offset or length is negative")
}

func vote(c *wire.Codec, m *tpc.Vote) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Batch)
	wire.Slice(c, &m.Digests, digest)
	wire.Slice(c, &m.Results, opResult)
	wire.Slice(c, &m.Noes, no)
	wire.Uint(c, &m.Refused)
}

func digest(c *wire.Codec, d *tpc.Digest) {
	defer c.End(c.Begin())
	partition(c, &d.Partition)
	wire.Uint(c, &d.Sum)
}

func no(c *wire.Codec, n *tpc.No) {
	defer c.End(c.Begin())
	wire.Uint(c, &n.Txn)
	wire.Uint(c, &n.Code)
	wire.Int(c, &n.Op)
	require(c, n.Op >= -1, "a vote blames an operation before the first")
}

func opResult(c *wire.Codec, r *tpc.OpResult) {
	defer c.End(c.Begin())
	wire.Uint(c, &r.Txn)
	wire.Int(c, &r.Op)
	wire.Result(c, &r.Result)
	require(c, r.Op >= 0, "a result is for an operation before the first")
}

func outcome(c *wire.Codec, m *tpc.Outcome) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Batch)
	wire.Slice(c, &m.Aborted, wire.Uint)
	wire.Bool(c, &m.Void)
	wire.Bool(c, &m.Recovered)
}

func ack(c *wire.Codec, m *tpc.Ack) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Batch)
	wire.Bool(c, &m.Missing)
}

func forget(c *wire.Codec, m *tpc.Forget) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Batch)
}

func pulse(c *wire.Codec, m *tpc.Pulse) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Progress)
	usage(c, &m.Usage)
}

func usage(c *wire.Codec, u *tpc.Usage) {
	defer c.End(c.Begin())
	wire.Int(c, &u.Keys)
	wire.Int(c, &u.Used)
	wire.Int(c, &u.Disk)
	wire.Int(c, &u.Free)
	wire.Uint(c, &u.Intake)
}

func damage(c *wire.Codec, m *tpc.Damage) {
	defer c.End(c.Begin())
	name(c, &m.Name)
}
