import { callContained } from './callbacks.js';

type Listener = Parameters<EventTarget['addEventListener']>[1];

/**
 * Node makes an uncaught exception of whatever an event listener throws or rejects with. On this signal it goes to
 * `failed`. `onabort` and `events.addAbortListener` pass through `addEventListener` too.
 */
export function containListeners(signal: AbortSignal, failed: (thrown: unknown) => void): AbortSignal {
  const { addEventListener, removeEventListener } = signal;
  const wrappers = new WeakMap<Listener, Listener>();
  const wrapperOf = (listener: Listener): Listener => {
    // Node has its own answer to a listener that is no object.
    if (Object(listener) !== listener) return listener;
    const run = (event: Event): unknown =>
      typeof listener === 'function' ? listener.call(signal, event) : listener.handleEvent(event);
    const wrapper = wrappers.get(listener) ?? ((event: Event) => callContained(() => run(event), failed));
    wrappers.set(listener, wrapper);
    return wrapper;
  };
  signal.addEventListener = (type: string, listener: Listener, options?: boolean | EventListenerOptions) =>
    addEventListener.call(signal, type, wrapperOf(listener), options);
  signal.removeEventListener = (type: string, listener: Listener, options?: boolean | EventListenerOptions) =>
    removeEventListener.call(signal, type, wrappers.get(listener) ?? listener, options);
  return signal;
}
