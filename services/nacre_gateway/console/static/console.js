// Live updates, uploads and the map's pointer. Everything else works without this script.
"use strict";

const REFRESH_MS = 2000;
const byId = (id) => document.getElementById(id);
const parse = (text) => new DOMParser().parseFromString(text, "text/html");
// What the server last sent for each region, since the pointer changes what is on the page.
const received = new Map([...document.querySelectorAll("[data-live]")].map((it) => [it.id, it.outerHTML]));

function problemIn(page) {
  if (page.getElementById("sign-in")) return "You are signed out. Reload the page to sign in.";
  return page.getElementById("problem")?.textContent;
}

function replace(region, fresh) {
  const controls = (root) => [...root.querySelectorAll("a, button, [tabindex]")];
  const purpose = (control) => control.id || control.href || control.form?.action;
  const focused = region.contains(document.activeElement) && purpose(document.activeElement);
  received.set(region.id, fresh.outerHTML);
  region.replaceWith(fresh);
  controls(fresh).find((it) => purpose(it) === focused)?.focus({ preventScroll: true });
  light(litGroup);
}

async function refresh() {
  let problem;
  try {
    const reply = await fetch(location.href, { signal: AbortSignal.timeout(15000) });
    const page = parse(await reply.text());
    problem = problemIn(page);
    for (const region of problem ? [] : document.querySelectorAll("[data-live]")) {
      const fresh = page.getElementById(region.id);
      if (fresh && fresh.outerHTML !== received.get(region.id)) replace(region, fresh);
    }
  } catch {
    problem = "The gateway does not answer. Check that it runs; this page keeps trying.";
  }
  // A page that says "safe" must never pass for current when it is not.
  byId("stale").hidden = !problem;
  byId("stale").textContent = problem ? `This page is out of date. ${problem}` : "";
}

async function keepFresh() {
  while (document.querySelector("[data-live]")) {
    await new Promise((wake) => setTimeout(wake, REFRESH_MS));
    if (!document.hidden) await refresh();
  }
}

function send(input, file, bar, overwrite) {
  return new Promise((done) => {
    const request = new XMLHttpRequest(); // since fetch reports no progress
    request.open("PUT", input.dataset.address + encodeURIComponent(file.name) + (overwrite ? "&overwrite=1" : ""));
    request.setRequestHeader("X-Form-Key", input.dataset.formKey);
    request.upload.onprogress = (event) => (bar.value = event.loaded / (event.total || 1));
    request.onloadend = () => done(request);
    request.send(file);
  });
}

async function upload(input, file, row, overwrite) {
  const [bar, state] = ["progress", "span"].map((name) => document.createElement(name));
  state.textContent = "Uploading. Keep this page open.";
  row.replaceChildren(file.name, bar, state);
  const request = await send(input, file, bar, overwrite);
  bar.remove();
  if (request.status === 204) {
    state.textContent = "✓ Stored.";
    return refresh();
  }
  const exists = request.status === 412;
  const problem = exists ? "An object of this name exists." : problemIn(parse(request.responseText));
  state.textContent = `✕ ${problem ?? "The connection broke."}`;
  const again = row.appendChild(document.createElement("button"));
  again.textContent = exists ? "Replace it" : "Try again";
  again.onclick = () => upload(input, file, row, overwrite || exists);
}

byId("upload")?.addEventListener("change", async ({ target: input }) => {
  const files = [...input.files];
  input.value = "";
  for (const file of files) await upload(input, file, byId("uploads").appendChild(document.createElement("li")));
});

let litGroup = Math.floor((byId("blocks")?.dataset.groups ?? 0) / 8);

function light(group) {
  const map = byId("blocks");
  if (!map) return;
  const count = Number(map.dataset.groups);
  litGroup = (group + count) % count;
  for (const block of map.querySelectorAll(".lit")) block.classList.remove("lit");
  for (const block of map.querySelectorAll(`[data-group="${litGroup}"]`)) block.classList.add("lit");
  byId("group").textContent = litGroup + 1;
  const origin = map.getBoundingClientRect();
  const threads = [...map.querySelectorAll(".ribbon .lit")].map((block) => {
    const twin = map.querySelector(`.file .lit[data-index="${block.dataset.index}"]`);
    const [from, to] = [block, twin].map((it) => it.getBoundingClientRect());
    const [x1, x2] = [from, to].map((box) => box.left + box.width / 2 - origin.left);
    const [y1, y2] = [from.bottom - origin.top, to.top - origin.top];
    return `M${x1} ${y1}C${x1} ${y1 + 30} ${x2} ${y1 + 20} ${x2} ${y1 + 55}V${y2}`;
  });
  map.querySelector("path").setAttribute("d", threads.join(""));
}

addEventListener("pointerover", ({ target }) => target.dataset?.group && light(Number(target.dataset.group)));
addEventListener("resize", () => light(litGroup));
addEventListener("keydown", ({ target, key }) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
  if (step && target.id === "blocks") light(litGroup + step);
});

function fitEditForm() {
  const fields = byId("edit").elements;
  const unused = { insert: ["length"], delete: ["data"], append: ["offset", "length"] }[fields.op.value] ?? [];
  for (const name of ["offset", "length", "data"]) fields.namedItem(name).disabled = unused.includes(name);
  fields.offset.required = true;
  fields.namedItem("length").required = fields.op.value === "delete";
}

if (byId("edit")) {
  byId("edit").addEventListener("change", fitEditForm);
  addEventListener("pageshow", fitEditForm);
}
addEventListener("submit", ({ target }) => target.setAttribute("aria-busy", "true"));
addEventListener("pageshow", () => document.querySelector("[aria-busy]")?.removeAttribute("aria-busy"));
light(litGroup);
keepFresh();
