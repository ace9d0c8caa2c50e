/* All that only serves the compiler, the verifier or eldp/datapath/linker.py. */
#pragma once

#define INLINE static inline __attribute__((always_inline))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#define is_constant(value) __builtin_constant_p(value)

#if IN_LINE
#define UNROLL_IN_LINE _Pragma("unroll")
#else
#define UNROLL_IN_LINE _Pragma("nounroll")
#endif

#define READ_ONCE(place) (*(const volatile typeof(place) *)&(place))
#define barrier() asm volatile("" : : : "memory")

/* Hides a value's origin from the compiler, which then keeps the checks that the verifier needs. */
#define barrier_var(value) asm("" : "+r"(value))

/* Has a value worked out here, beside other work, and not later while all else waits for it. */
#define compute_now(value) asm volatile("" : "+r"(value))

/* Steps a loop's counter. The compiler would otherwise merge the loop's constant bound with its
 * other one, and Linux 6.1 would see none.
 */
#define step(counter)                                                                              \
    ({                                                                                             \
        (counter)++;                                                                               \
        compute_now(counter);                                                                      \
    })

#define step_towards(counter, bound) (is_constant(bound) ? (void)(counter)++ : step(counter))

/* Whether a variable has this value, which is then a constant in all that follows. */
INLINE bool turns_out(u64 *variable, u64 value)
{
    barrier_var(*variable); /* or several tests become a switch, in an order of the compiler's */
    if (*variable != value)
        return false;
    *variable = value;
    return true;
}

/* Out of line, a packet's `meta` is in the core's row, of whose contents the verifier knows
 * nothing. After this it is read again. So all the ways that lead here become one, and what follows
 * is verified once.
 */
INLINE void settle(void)
{
    if (!IN_LINE)
        barrier();
}

/* For the start of a stage. Out of line it settles the frame's bounds too. In line it gives the
 * stage a register of its own for them: a variable has one in all of its uses, or in none.
 */
#define afresh(p)                                                                                  \
    ({                                                                                             \
        settle();                                                                                  \
        if (IN_LINE)                                                                               \
            compute_now((p)->start);                                                               \
        else                                                                                       \
            reload_bounds(p);                                                                      \
        (p);                                                                                       \
    })

/* Action 0 is always zero, which the verifier cannot know. */
#define unknown_zero() action_at(0)

/* Through a function, or the compiler would split an access by the alignment of a field. */
INLINE void *any_address(const void *pointer)
{
    return (void *)pointer;
}
#define u16_at(pointer) (*(u16 *)any_address(pointer))
#define u32_at(pointer) (*(u32 *)any_address(pointer))
#define u64_at(pointer) (*(u64 *)any_address(pointer))

/* Ends the program on the spot. A `return` would lead every way out through one shared tail. */
INLINE void end_with(u64 action)
{
    asm volatile("r0 = %0; exit" : : "ri"(action));
    __builtin_unreachable();
}

/* In one jump. Left to itself, the compiler uses a comparison that takes no constant. */
INLINE bool is_within(u64 value, u64 least, u64 most)
{
    value -= least;
    barrier_var(value);
    return likely(value <= most - least);
}

/* Without a branch, which in a loop the verifier would follow both ways in every turn. */
INLINE u64 all_ones_if_less(u64 value, u64 bound)
{
    long difference = value - bound;

    if (!is_constant(difference))
        barrier_var(difference);
    return difference >> 63;
}

/* With index_in(), this takes an index out of a word and scales it in one shift. */
INLINE u64 moved(u64 word, int from, int to)
{
    return from > to ? word >> (from - to) : word << (to - from);
}

/* The helper again, declared so that its result needs no sign extension. */
static long (*const move_start)(struct xdp_md *, long) = (void *)BPF_FUNC_xdp_adjust_head;

/* In assembly, or the compiler may keep a pointer into the context, which the verifier refuses. */
#define load_bounds(ctx, start, end)                                                               \
    asm volatile("%0 = *(u32 *)(%2 + 0); %1 = *(u32 *)(%2 + 4)"                                    \
                 : "=&r"(start), "=r"(end)                                                         \
                 : "r"(ctx))

/* Marks an operand that the linker fills in. Its lowest byte says which table, constant or
 * subprogram is meant; eldp/datapath/compiler.py numbers them.
 */
#define PLACEHOLDER 0x7e1d0000

#define wide_placeholder(number)                                                                   \
    ({                                                                                             \
        u64 wide;                                                                                  \
        asm("%0 = %1 ll" : "=r"(wide) : "i"(PLACEHOLDER | (number)));                              \
        wide;                                                                                      \
    })

/* A constant of `enum linked`. */
#define linked(name) wide_placeholder(1 << 8 | LINKED_##name)

/* An array is loaded as one large value and indexed directly. A lookup, even one that the kernel
 * inlines, is a call to the compiler, which then keeps all but four variables on the stack.
 */
#define base_of(table) ((u8 *)wide_placeholder(TABLE_##table))
#define stride_of(table) ((sizeof(table.leaf) + 7) & ~7)
#define entry_at(table, offset) ((typeof(table.leaf) *)(base_of(table) + (offset)))
#define entry_of(table, index) entry_at(table, index_in(table, index, 0) * stride_of(table))

/* Sizes are powers of two, so a mask proves the bounds. This keeps the bits of an index that starts
 * at bit `from` of `word`, where they are.
 */
#define index_in(table, word, from)                                                                \
    ({                                                                                             \
        u64 kept = (word);                                                                         \
        asm("%0 &= %1" : "+r"(kept) : "i"(PLACEHOLDER | (from) << 8 | TABLE_##table));             \
        kept;                                                                                      \
    })

/* Only declares a table's layout. The daemon gives it its place in each core's row. */
#define COUNTERS(type, name, entries) BPF_TABLE("percpu_array", u32, type, name, entries)
#define counter_of(core, table, index)                                                             \
    ({                                                                                             \
        u8 *place = (u8 *)(core) + index_in(table, index, 0) * stride_of(table);                   \
        asm("%0 += %1" : "+r"(place) : "i"(PLACEHOLDER | TABLE_##table));                          \
        (typeof(table.leaf) *)place;                                                               \
    })

/* bcc compiles a function of one argument as a program, and cannot join two. So a subprogram is
 * called as if it were a helper, and the linker appends it.
 */
#if IN_LINE
#define SUBPROGRAM static inline /* only its type is wanted */
#else
#define SUBPROGRAM
#endif
#define call_subprogram(name, argument)                                                            \
    ((typeof(name) *)(PLACEHOLDER | SUBPROGRAM_##name))(argument)

/* Calls a subprogram with 0, 1 and so on, until it returns 1. It is verified for one turn only. */
#define repeat(most, name)                                                                         \
    bpf_loop(most, (void *)wide_placeholder(2 << 8 | SUBPROGRAM_##name), NULL, 0)
