import fc from "fast-check";
import { expect, test } from "vitest";
import { type Slot, SlotList } from "../../../src/kit/server/slot-list.js";

const itemsOf = (list: SlotList<number>) => [...list.slots()].map(({ item }) => item).sort();

test("holds what a Set would, through any adds and removals", () => {
  fc.assert(
    fc.property(fc.array(fc.option(fc.nat()), { size: "medium" }), (steps) => {
      const [list, model] = [new SlotList<number>(), new Set<number>()];
      const made: Slot<number>[] = [];
      for (const step of steps) {
        const slot = step === null || step % 2 ? undefined : made[(step / 2) % made.length];
        if (slot !== undefined) expect(list.remove(slot)).toBe(model.delete(slot.item));
        else {
          model.add(made.length);
          made.push(list.add(made.length));
        }
        expect([list.size, itemsOf(list)]).toEqual([model.size, [...model].sort()]);
      }
    }),
    { seed: 1 },
  );
});

test("a walk meets each slot that stays once, and none that was removed", () => {
  const list = new SlotList<number>();
  const slots = [0, 1, 2, 3].map((item) => list.add(item));
  const met: number[] = [];
  for (const slot of list.slots()) {
    met.push(slot.item);
    list.remove(slot);
    list.remove(slots[2]);
  }
  expect(met).toEqual([0, 1, 3]);
});
