// Live updates, uploads and the map's pointer. Everything else works without this script.
"use strict";

const REFRESH_MS = 2000;
const UPLOADS_AT_ONCE = 4;
const byId = (id) => document.getElementById(id);
const parse = (text) => new DOMParser().parseFromString(text, "text/html");
// What the server last sent for each region, since the pointer changes what is on the page.
const received = new Map([...document.querySelectorAll("[data-live]")].map((it) => [it.id, it.outerHTML]));

function problemIn(page) {
  if (page.getElementById("sign-in")) return "You are signed out. Reload the page to sign in.";
  return page.getElementById("problem")?.textContent;
}

function replace(region, fresh) {
  const controls = (root) => [...root.querySelectorAll("a, button, input, [tabindex]")];
  const purpose = (control) => control.id || control.href || control.value || control.form?.action;
  const focused = region.contains(document.activeElement) && purpose(document.activeElement);
  received.set(region.id, fresh.outerHTML);
  const ticked = new Set([...region.querySelectorAll("input:checked")].map(purpose));
  region.replaceWith(fresh);
  for (const box of fresh.querySelectorAll("[type=checkbox]")) box.checked = ticked.has(purpose(box));
  controls(fresh).find((it) => purpose(it) === focused)?.focus({ preventScroll: true });
  light(litGroup);
}

async function refresh() {
  let problem;
  try {
    const reply = await fetch(byId("main").dataset.address || location.href, { signal: AbortSignal.timeout(15000) });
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

function send({ path, file }, overwrite, onProgress) {
  const { address, formKey } = byId("upload").dataset;
  return new Promise((done) => {
    const request = new XMLHttpRequest(); // since fetch reports no progress
    request.open("PUT", address + encodeURIComponent(path) + (overwrite ? "&overwrite=1" : ""));
    request.setRequestHeader("X-Form-Key", formKey);
    request.upload.onprogress = (event) => onProgress(event.loaded);
    request.onloadend = () => done(request);
    request.send(file);
  });
}

const uploads = { waiting: [], running: 0, count: 0, stored: 0, bytes: 0, sentBytes: 0 };

function showProgress() {
  const { running, count, stored, bytes, sentBytes } = uploads;
  const [bar, state] = byId("progress").children;
  byId("progress").hidden = false;
  bar.hidden = !running;
  bar.value = sentBytes / (bytes || 1);
  const told = `Stored ${stored} of ${count} ${count === 1 ? "file" : "files"}.`;
  state.textContent = running ? `${told} Keep this page open.` : `${stored === count ? "✓" : "✕"} ${told}`;
}

function showFailure(path, problem, label, retry) {
  const row = byId("uploads").appendChild(document.createElement("li"));
  row.append(path, Object.assign(document.createElement("span"), { textContent: `✕ ${problem}` }));
  if (!retry) return;
  const again = row.appendChild(Object.assign(document.createElement("button"), { textContent: label }));
  again.onclick = () => {
    row.remove();
    uploads.count--;
    retry();
  };
}

async function uploadWaiting() {
  for (let item; (item = uploads.waiting.shift()); ) {
    let sent = 0;
    const advance = (loaded) => {
      uploads.sentBytes += loaded - sent;
      sent = loaded;
      showProgress();
    };
    const own = item;
    const request = await send(own, own.overwrite, advance);
    const exists = request.status === 412;
    if (request.status === 204) uploads.stored++;
    else {
      const problem = exists ? "An object of this name exists." : problemIn(parse(request.responseText));
      const retry = () => upload([{ ...own, overwrite: own.overwrite || exists }]);
      showFailure(own.path, problem ?? "The connection broke, or the file could not be read.", exists ? "Replace it" : "Try again", retry);
    }
    advance(own.file.size);
  }
  uploads.running--;
  showProgress();
  if (!uploads.running) await refresh();
}

function upload(items) {
  for (const item of items) {
    uploads.waiting.push(item);
    uploads.count++;
    uploads.bytes += item.file.size;
  }
  while (uploads.running < UPLOADS_AT_ONCE && uploads.waiting.length) {
    uploads.running++;
    uploadWaiting();
  }
  showProgress();
}

async function uploadDropped(entry) {
  const path = entry.fullPath.slice(1);
  try {
    if (entry.isFile) return upload([{ path, file: await new Promise((ok, fail) => entry.file(ok, fail)) }]);
    const reader = entry.createReader();
    // It gives a hundred at a time.
    for (let some; (some = await new Promise((ok, fail) => reader.readEntries(ok, fail))).length; ) {
      for (const child of some) await uploadDropped(child);
    }
  } catch {
    uploads.count++;
    showFailure(path, "The browser could not read it.");
    showProgress();
  }
}

if (byId("upload")) {
  for (const input of [byId("upload"), byId("upload-folder")]) {
    input.addEventListener("change", () => {
      upload([...input.files].map((file) => ({ path: file.webkitRelativePath || file.name, file })));
      input.value = "";
    });
  }
  addEventListener("dragover", (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    byId("files").classList.add("dropping");
  });
  addEventListener("dragleave", () => byId("files").classList.remove("dropping"));
  addEventListener("drop", async (event) => {
    byId("files").classList.remove("dropping");
    // At once, since the list is emptied when this event has passed.
    const entries = [...event.dataTransfer.items].map((it) => it.webkitGetAsEntry()).filter(Boolean);
    if (entries.length) event.preventDefault();
    for (const entry of entries) await uploadDropped(entry);
  });
  addEventListener("beforeunload", (event) => uploads.running && event.preventDefault());
}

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
addEventListener("submit", ({ target }) => {
  if (!target.matches("#selection, [data-downloads]")) target.setAttribute("aria-busy", "true"); // those stay on the page
});
addEventListener("change", ({ target }) => {
  if (target.id === "tick-all") for (const box of byId("listing").querySelectorAll("[type=checkbox]")) box.checked = target.checked;
});
byId("secret")?.addEventListener("focus", ({ target }) => target.select());
if (byId("copy") && navigator.clipboard) {
  byId("copy").hidden = false;
  byId("copy").onclick = ({ target }) => navigator.clipboard.writeText(byId("secret").value).then(() => (target.textContent = "✓ Copied"));
}
addEventListener("pageshow", () => document.querySelector("[aria-busy]")?.removeAttribute("aria-busy"));
light(litGroup);
keepFresh();
