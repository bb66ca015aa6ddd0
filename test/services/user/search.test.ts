import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { encodeToken } from "../../../src/kit/index.js";
import { fold } from "../../../src/services/user/domain/fold.js";
import { createTestDatabase, type TestDatabase } from "../../support/database.js";
import { startApp, untilHealthy } from "../../support/services.js";

// A stored name, and what people type to find it and nobody else.
const TYPED = {
  "Hélène Dupont": [
    "helene",
    "DUPONT hél",
    "Dupont, Hélène",
    "he\u0301le\u0300ne",
    "ＨＥＬＥＮＥ",
    "elen\tupon",
  ],
  "Søren Ærø": ["soren aero", "soeren", "SØREN"],
  "Łukasz Wałęsa": ["lukasz walesa"],
  "Jürgen Weiß": ["jurgen weiss", "juergen", "JÜRGEN WEIẞ"],
  "Đặng Thị Đào": ["dang thi dao"],
  "Novak Đoković": ["dokovic", "djokovic"],
  "İpek Işık": ["ipek isik", "IPEK ISIK", "ıpek"],
  "Þóra Guðrún Œuf": ["thora gudrun oeuf"],
  "Seán O’Brien": ["o'brien", "obrien", "O´Brien", "oʼbrien", "o`brien", "o brien"],
  "Tom D'Arcy": ["d’arcy", "darcy"],
  "Pat O´Neil": ["o'neil"],
  "Jean–Luc Picard": ["jean-luc", "luc jean", "jeanluc", "“Picard”", "J.-L. Picard"],
  "Min-jun Park": ["min‑jun", "minjun", "min—jun"],
  "Wei Xu": ["xu", "XÚ", "xu wei"],
  "Zv. Mc-Oy Vj+k Fzé": ["zv", "mc", "oy", "vj", "fz"],
  "Rene Plain": ["René plaîn"],
  "Ｗｉｄｅ ﬁsh": ["wide fish"],
  "Пётр Семёнов": ["петр семенов", "СЕМЁН", "пе"],
  "Οδυσσέας Ελύτης": ["ΟΔΥΣΣΕΑΣ", "ελυτης"],
  "山田 太郎": ["山田太郎", "太郎　山田", "田"],
  "ガンダム・タロウ": ["がんだむ", "ｶﾞﾝﾀﾞﾑ", "タロウ・ガンダム"],
  임민준: ["민준", "임 민준"],
  "สมชาย ใจดี": ["สมชายใจดี", "ชาย"],
  "مُحَمَّد علي أحمد": ["محمد", "علی احمد"],
  "דָּוִד כהן": ["דוד"],
  'רון כ"ץ': ["רון כ״ץ"],
  "حمید رضا": ["حمید\u200cرضا"],
  "ジャン・ポール": ["ジャン＝ポール"],
  陳·大文: ["陳‧大文"],
  "Nikola Ђорђевић": ["ђорђ nikola"],
  "100% a_b c\\d é": ["%", "_", "c\\d", "100%"],
};
const NOBODY = [
  "helene picard",
  "h%e",
  "h_lene",
  "이",
  "かんだむ",
  "-",
  "'",
  "renez",
  "lenelen",
  "田山",
];

describe.each([
  ["as it is made", ""],
  ["without pg_trgm", "DROP EXTENSION pg_trgm CASCADE"],
])("in a database %s", (_, change) => {
  let database: TestDatabase;
  let app: Awaited<ReturnType<typeof startApp>>;
  const list = async (query: string) => (await fetch(`${app.url}/api/v1/users?${query}`)).json();
  const find = async (search: string) =>
    (await list(`${new URLSearchParams({ search })}`)).users.map((user) => user.full_name);
  // Only the columns that the released version knows.
  const write = (username: string, email: string, name: string) =>
    database.query(
      `INSERT INTO users (username, email, full_name, username_key, email_key, full_name_key)
       VALUES ($1, $2, $3, $4, $5, $6)`,
      [username, email, name, fold(username), fold(email), fold(name)],
    );

  beforeAll(async () => {
    database = await createTestDatabase();
    app = await startApp("user", { DATABASE_URL: database.url });
    await untilHealthy(app);
    if (change) await database.query(change);
    for (const [n, name] of Object.keys(TYPED).entries()) await write(`q${n}`, `q${n}@x`, name);
  });
  afterAll(async () => {
    await app.stop();
    await database.drop();
  });

  test("search finds a name as it is typed, and nobody else", async () => {
    for (const [name, searches] of Object.entries(TYPED))
      for (const search of [name, ...searches])
        expect.soft(await find(search), search).toEqual([name]);
    for (const search of NOBODY) expect.soft(await find(search), search).toEqual([]);
    expect((await list("query=helene")).users).toEqual([]);
    expect((await list("search=a%00")).details).toMatchObject([{ field: "search" }]);
  });

  test("words may be in different fields, and a change shows at once", async () => {
    await write("zoë", "z.mail@bücher.example", "Before");
    expect(await find("before zoe bucher.example")).toEqual(["Before"]);
    await database.query(
      "UPDATE users SET full_name = 'Après', full_name_key = 'après' WHERE username = 'zoë'",
    );
    expect([await find("zoe before"), await find("zoe apres")]).toEqual([[], ["Après"]]);
  });

  test("an address is found as it is pasted from a letter", async () => {
    await write("grace", "g.h@navy.example", "Grace Hopper");
    for (const search of ['"Hopper, Grace" <g.h@navy.example>', "g.h@navy.example.", "hopper?"])
      expect.soft(await find(search), search).toEqual(["Grace Hopper"]);
  });

  test("a search is paged, and tokens from before it existed still work", async () => {
    const first = await list("search=@x&page_size=2");
    const second = await list(`search=@x&page_size=2&page_token=${first.next_page_token}`);
    expect(second.users.map(({ id }) => id)).toEqual(["usr_3", "usr_4"]);
    expect((await list(`search=q&page_token=${first.next_page_token}`)).reason).toBe(
      "INVALID_INPUT",
    );
    const released = encodeToken('["users",{"query":"q"}]', "2");
    expect((await list(`query=q&page_token=${released}`)).users[0].id).toBe("usr_3");
  });

  test("an address is found with its + unescaped, unless one has a space there", async () => {
    const names = async (query: string) => (await list(query)).users.map((user) => user.username);
    await write("plus", "tam+x@example.com", "");
    await write("phone", "+4912@example.com", "");
    expect(await names("email=tam+x@example.com")).toEqual(["plus"]);
    expect(await names("search=tam+x@example.com")).toEqual(["plus"]);
    expect(await names("email=+4912@example.com")).toEqual(["phone"]);
    await write("space", "tam x@example.com", "");
    expect(await names("email=tam+x@example.com")).toEqual(["space"]);
    expect(await names("email=tam%2Bx@example.com")).toEqual(["plus"]);
  });
});
