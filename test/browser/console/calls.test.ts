import { describe, expect, onTestFinished, test } from "vitest";
import {
  button,
  checkLooks,
  executablePath,
  fetchUrl,
  MARKUP,
  PHONE,
  sees,
  useConsole,
} from "../../console/harness.js";
import { startHttpServer } from "../../support/http.js";
import { SAMPLE_CALLS } from "./sample-calls.js";

describe.skipIf(executablePath === undefined)("the console's calls", () => {
  const world = useConsole();

  test("charts, filters and pages the calls, and shows one as a waterfall", async () => {
    await world.sql(SAMPLE_CALLS);
    const { total, hosts, buckets } = (await world.api("calls/summary")).json;
    const page = await world.open();
    const volume = page.getByRole("slider", { name: "Volume" });
    const reading = () => volume.getAttribute("aria-valuetext");
    expect(await reading()).toBe(`In all: ${total.calls.toLocaleString("en")} calls`);
    await sees(page, "in 9 days");
    await button(page, "Next").waitFor();
    await checkLooks(page, "calls");

    await volume.press("Home");
    for (let step = 0; step < 3; step++) await volume.press("ArrowRight");
    const [, time, calls] = /(\d\d:\d\d): (\d+) calls/.exec(await reading());
    const pointed = buckets.find(({ start }) =>
      new Date(start * 1000).toISOString().includes(`T${time}`),
    );
    expect(Number(calls)).toBe(pointed.figures.calls);

    const { host, failures } = hosts[0];
    const column = (index) => page.locator(`td:nth-child(${index})`).allInnerTexts();
    await button(page, host).click();
    await button(page, "Failed").click();
    await expect.poll(() => column(1)).toEqual(Array(20).fill("Failed"));
    await page
      .getByRole("slider", { name: "Failures" })
      .and(page.locator(`[aria-valuetext^="In all: ${failures} "]`))
      .waitFor();
    const firstPage = await column(2);
    expect(firstPage.filter((url) => !url.includes(host))).toEqual([]);
    await button(page, "Next").click();
    await expect
      .poll(async () => (await column(2)).some((url) => firstPage.includes(url)))
      .toBe(false);
    await button(page, "All").click();
    await page.getByLabel("Status code").fill("404");
    await expect.poll(() => column(1)).toEqual(Array(20).fill("404"));

    await page.setViewportSize(PHONE);
    await checkLooks(page, "calls-phone");
    await page.locator("td button").first().press("Enter");
    await page.locator(".track > span").first().waitFor();
    const bars = await page
      .locator(".track > span")
      .evaluateAll((all) => all.map((bar) => bar.getBoundingClientRect().toJSON()));
    expect(bars).toHaveLength(5);
    for (let at = 1; at < 5; at++) expect(bars[at].left).toBeCloseTo(bars[at - 1].right, 0);
    // The sample's TLS takes twice as long as its connect.
    expect(bars[2].width / bars[1].width).toBeCloseTo(2, 1);
    await checkLooks(page, "call-phone");
    await page.keyboard.press("Escape");
    await page.locator("td button:focus").waitFor();
  });

  test("tries a URL, and shows markup from it and from its target as text", async () => {
    await world.sql("TRUNCATE call_logs");
    const target = await startHttpServer((_, reply) =>
      reply.writeHead(418, { "content-type": MARKUP }).end("tea"),
    );
    onTestFinished(() => target.stop());
    const page = await world.open();
    await fetchUrl(page, "javascript:alert(1)");
    await sees(page, "url must start with http");
    const url = `${target.url}/${MARKUP}`;
    await fetchUrl(page, url);
    await sees(page.getByRole("region", { name: "Make a call" }), "418");
    await expect.poll(async () => (await world.api("calls")).json.calls).toHaveLength(1);
    await button(page, "Refresh").click();
    await button(page, url).waitFor();
    await checkLooks(page, "try");
    await button(page, url).click();
    expect(await page.locator("dialog bdi").textContent()).toBe(url);
    expect(await page.locator("dialog dd").allTextContents()).toContain(MARKUP);
    expect(await page.locator("main img, main b").count()).toBe(0);
  });
});
