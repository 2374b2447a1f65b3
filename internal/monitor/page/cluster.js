import { html, show } from "./dom.js";
import { bytes, printable, whole } from "./format.js";

const badge = (mood, text) => html("span", { class: `badge ${mood}` }, text);
const note = (text) => html("small", {}, printable(text));
const cell = (...children) => html("td", {}, ...children);
const number = (text) => html("td", { class: "number" }, text);
const upOf = (nodes) => `${nodes.filter((n) => n.up).length} of ${nodes.length}`;

function bar(share, mood) {
  return html("progress", { class: mood, max: 1000, value: Math.round(1000 * share), "aria-hidden": true });
}

function figures(status) {
  const fewest = Math.min(...status.partitions.map((p) => p.copies));
  return [
    ["Masters up", upOf(status.masters)],
    ["Slaves up", upOf(status.slaves)],
    ["Fewest copies", `${fewest} of ${status.replicas}`],
    ["Copies to write", whole(status.min_copies)],
    ["In doubt", whole(status.in_doubt)],
    ["Epoch", whole(status.epoch)],
  ].map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value)));
}

function slaveState(slave) {
  if (!slave.up) return ["bad", "down"];
  if (slave.leaving) return ["warn", "leaving"];
  if (slave.slow) return ["warn", "slow"];
  if (slave.in_sync < slave.assigned) return ["warn", "catching up"];
  return ["good", "up"];
}

function slaveRow(slave) {
  const [mood, state] = slaveState(slave);
  const copied = slave.copied_bytes > 0 ? `, ${bytes(slave.copied_bytes)} copied` : "";
  const room = slave.disk_bytes + slave.free_bytes;
  const full = room > 0 ? slave.disk_bytes / room : 0;
  return html("tr", {},
    html("td", { class: "name" }, printable(slave.name)),
    cell(badge(mood, state), note(slave.problem ?? "")),
    cell(bar(slave.in_sync / Math.max(1, slave.assigned), mood), `${slave.in_sync} of ${slave.assigned}${copied}`),
    number(room > 0 ? whole(slave.keys) : "–"),
    number(room > 0 ? bytes(slave.used_bytes) : "–"),
    room > 0 ? cell(bar(full, full > 0.9 ? "bad" : "plain"), `${bytes(slave.disk_bytes)} taken, ${bytes(slave.free_bytes)} free`) : cell("–"));
}

function masterRow(master, self) {
  const state = master.up ? badge("good", master.leader ? "leader" : "follower") : badge("bad", "down");
  return html("tr", {}, html("td", { class: "name" }, printable(master.address)), cell(state, note(master.address === self ? "serves this page" : "")));
}

const moods = { good: "all copies", warn: "short of copies", bad: "takes no writes" };

const moodOf = (partition, status) => (!partition.writable ? "bad" : partition.copies < status.replicas ? "warn" : "good");

function tile(partition, index, status) {
  const mood = moodOf(partition, status);
  const names = (slaves) => slaves.map(printable).join(", ") || "none";
  const title = `Partition ${index}: ${moods[mood]}\nIn sync: ${names(partition.in_sync)}\nAssigned: ${names(partition.assigned)}`;
  return html("li", { class: `tile ${mood}`, title }, String(partition.copies));
}

function keyTo(status) {
  return Object.entries(moods).map(([mood, meaning]) => {
    const count = status.partitions.filter((p) => moodOf(p, status) === mood).length;
    return html("li", {}, html("span", { class: `tile ${mood}` }), meaning, html("b", {}, String(count)));
  });
}

export function showCluster(status, self) {
  show("figures", ...figures(status));
  show("slaves", ...status.slaves.toSorted((a, b) => a.name.localeCompare(b.name, "en", { numeric: true })).map(slaveRow));
  show("masters", ...status.masters.map((master) => masterRow(master, self)));
  show("partitions", ...status.partitions.map((partition, index) => tile(partition, index, status)));
  show("key", ...keyTo(status));
}
