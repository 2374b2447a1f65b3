package peer

import (
	"github.com/tpckv/tpckv/internal/tpc"
	"github.com/tpckv/tpckv/internal/wire"
)

// The questions that a master asks one slave, and the answer to them.

func hold(c *wire.Codec, m *tpc.Hold) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Pin)
}

func release(c *wire.Codec, m *tpc.Release) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Pin)
}

func read(c *wire.Codec, m *tpc.Read) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Query)
	wire.Int(c, &m.Now)
	wire.Slice(c, &m.Ops, op)
	wire.Uint(c, &m.Pin)
}

func list(c *wire.Codec, m *tpc.List) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Query)
	wire.Uint(c, &m.Pin)
	wire.Uint(c, &m.Partitions)
	wire.Range(c, &m.Range)
	require(c, m.Range.Space < spaces && m.Range.Limit >= 0, "a listing's space or limit is out of range")
}

func sweep(c *wire.Codec, m *tpc.Sweep) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Query)
	wire.Int(c, &m.Now)
	wire.Uint(c, &m.Partitions)
}

func survey(c *wire.Codec, m *tpc.Survey) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Query)
	wire.Uint(c, &m.Pin)
	partition(c, &m.Partition)
	place(c, &m.From)
	extent(c, &m.Budget)
	wire.Bool(c, &m.Sums)
}

func place(c *wire.Codec, p *tpc.Place) {
	defer c.End(c.Begin())
	wire.String(c, &p.Name)
	extent(c, &p.Offset)
}

func item(c *wire.Codec, i *tpc.Item) {
	defer c.End(c.Begin())
	name(c, &i.Name)
	wire.Uint(c, &i.Version)
	extent(c, &i.Size)
	wire.Int(c, &i.Expiry)
	wire.Uint(c, &i.Sum)
	wire.Bool(c, &i.Damaged)
}

func inspect(c *wire.Codec, m *tpc.Inspect) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Query)
	wire.Int(c, &m.From)
}

func describeCopies(c *wire.Codec, m *tpc.DescribeCopies) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Query)
}

func compare(c *wire.Codec, m *tpc.Compare) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Query)
	wire.Uint(c, &m.ID)
	partition(c, &m.Partition)
	wire.String(c, &m.From)
	wire.String(c, &m.To)
	wire.Slice(c, &m.Items, item)
	wire.Bool(c, &m.Erase)
	wire.Bool(c, &m.Prune)
}

func fetch(c *wire.Codec, m *tpc.Fetch) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Query)
	wire.Slice(c, &m.Spans, span)
	extent(c, &m.Budget)
}

func span(c *wire.Codec, s *tpc.Span) {
	defer c.End(c.Begin())
	name(c, &s.Name)
	extent(c, &s.To)
	extent(c, &s.From)
}

func piece(c *wire.Codec, p *tpc.Piece) {
	defer c.End(c.Begin())
	span(c, &p.Span)
	wire.Uint(c, &p.Version)
	extent(c, &p.Size)
	wire.Bytes(c, &p.Data)
	extent(c, &p.Offset)
	wire.Int(c, &p.Expiry)
	wire.Bool(c, &p.Missing)
	wire.Bool(c, &p.Damaged)
	wire.Uint(c, &p.Current)
	wire.Bool(c, &p.CutShort)
}

func install(c *wire.Codec, m *tpc.Install) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Query)
	wire.Uint(c, &m.ID)
	wire.Slice(c, &m.Pieces, piece)
	wire.Bool(c, &m.Sync)
	wire.Bool(c, &m.Staged)
}

func answer(c *wire.Codec, m *tpc.Answer) {
	defer c.End(c.Begin())
	wire.Uint(c, &m.Query)
	wire.Slice(c, &m.Results, wire.Result)
	wire.Uint(c, &m.Code)
	wire.Bool(c, &m.More)
	wire.Slice(c, &m.Entries, wire.Entry)
	wire.Slice(c, &m.Names, name)
	wire.Slice(c, &m.Items, item)
	wire.Slice(c, &m.Pieces, piece)
	place(c, &m.Next)
	wire.Slice(c, &m.Faults, wire.String)
	wire.Slice(c, &m.Copies, slaveCopy)
	wire.Uint(c, &m.Holds)
}
