import { timestampDate } from "@bufbuild/protobuf/wkt";
import { ConnectError, createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-web";
import { type Monitor, MonitorService, Status } from "../src/gen/monitors/v1/monitors_pb.js";

const STATUS_NAMES = { [Status.UNSPECIFIED]: "new", [Status.UP]: "up", [Status.DOWN]: "down" };
const baseUrl = import.meta.env.VITE_GATEWAY_URL ?? "http://127.0.0.1:8000";
const client = createClient(MonitorService, createConnectTransport({ baseUrl }));

async function listAll(token: string): Promise<Monitor[]> {
  const headers = { authorization: `Bearer ${token}` };
  const monitors: Monitor[] = [];
  let pageToken = "";
  do {
    const page = await client.listMonitors({ pageToken }, { headers, timeoutMs: 10_000 });
    monitors.push(...page.monitors);
    pageToken = page.nextPageToken;
  } while (pageToken !== "");
  return monitors.sort((a, b) => a.name.localeCompare(b.name));
}

function rowOf({ name, url, status, detail, checkTime }: Monitor): HTMLElement {
  const row = document.createElement("tr");
  row.className = STATUS_NAMES[status];
  const time = checkTime ? timestampDate(checkTime).toLocaleString() : "";
  // textContent never parses HTML, so a name cannot run a script in an admin's browser.
  for (const text of [name, url, STATUS_NAMES[status], detail, time])
    row.insertCell().textContent = text;
  return row;
}

function show(monitors: Monitor[], message: string): void {
  document.querySelector("tbody")?.replaceChildren(...monitors.map(rowOf));
  document.querySelector("p")?.replaceChildren(message);
}

document.querySelector("form")?.addEventListener("submit", async (event) => {
  event.preventDefault();
  try {
    const monitors = await listAll(document.querySelector("input")?.value.trim() ?? "");
    show(monitors, monitors.length === 0 ? "You have no monitors." : "");
  } catch (error) {
    show([], ConnectError.from(error).rawMessage);
  }
});
