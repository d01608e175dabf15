/** A service as it is registered with Dubbo. Leave out a version or group that it is registered without. */
export interface DubboService {
  /** The full name, such as `shop.Orders`. */
  readonly name: string;
  readonly version?: string | undefined;
  readonly group?: string | undefined;
}
