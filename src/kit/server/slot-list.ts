/** Where an item is kept. */
export interface Slot<Item> {
  readonly item: Item;
  /** It is negative after the item has been removed. */
  index: number;
}

/**
 * An unordered collection for items that come and go with every request. A Set would do, but V8
 * rebuilds a busy Set's table and chains the old tables, which keeps finished requests alive until
 * a full collection.
 */
export class SlotList<Item> {
  readonly #slots: Slot<Item>[] = [];

  get size(): number {
    return this.#slots.length;
  }

  add(item: Item): Slot<Item> {
    const slot = { item, index: this.#slots.length };
    this.#slots.push(slot);
    return slot;
  }

  /** Returns false if the item had already been removed. */
  remove(slot: Slot<Item>): boolean {
    if (slot.index < 0) return false;
    const last = this.#slots.pop() as Slot<Item>;
    if (last !== slot) {
      last.index = slot.index;
      this.#slots[last.index] = last;
    }
    slot.index = -1;
    return true;
  }

  /** Iterates over the slots. It is safe to add and remove items during the iteration. */
  *slots(): Generator<Slot<Item>> {
    for (const slot of this.#slots.slice()) if (slot.index >= 0) yield slot;
  }
}
