// Changing one of Node's own objects for a while. docs/architecture.md lists every use.

/** Stands in for a method. `call` calls the original, with the same `this`. */
export type Wrapper<Self> = (
  self: Self,
  args: unknown[],
  call: (...args: unknown[]) => unknown,
) => unknown;

/** Returns the function that takes the wrapper off. */
export function wrapMethod<Self extends object>(
  target: Self,
  name: string,
  wrapper: Wrapper<Self>,
): () => void {
  const original = Reflect.get(target, name) as Function;
  let isActive = true;
  function wrapped(this: Self, ...args: unknown[]): unknown {
    const call = (...given: unknown[]): unknown => Reflect.apply(original, this, given);
    return isActive ? wrapper(this, args, call) : call(...args);
  }
  Reflect.set(target, name, wrapped);
  return () => {
    // If somebody has wrapped ours meanwhile, it has to stay, and then only passes calls on.
    isActive = false;
    if (Reflect.get(target, name) === wrapped) Reflect.set(target, name, original);
  };
}

/** `get` is given the means to read the real value. Returns the function that restores the property. */
export function wrapGetter<Value>(
  target: object,
  name: string,
  get: (read: () => Value) => Value,
): () => void {
  const original = Object.getOwnPropertyDescriptor(target, name) ?? {};
  const read = (): Value => (original.get ? original.get.call(target) : original.value) as Value;
  Reflect.defineProperty(target, name, { configurable: true, get: () => get(read) });
  return () => void Reflect.defineProperty(target, name, original);
}
