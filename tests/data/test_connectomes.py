"""Edge lists, adjacency matrices and tables of neurons, as they are published."""

import gzip
import io
from ast import literal_eval

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from torch_hebb.data import read_connectome, write_table

NAMES = ["ASH", "AVA", "AVB", "SUM"]
LONG = [720575940621039145, 720575940621039146, 720575940621039147, 2**63 - 1]
EDGES = [(3, 0, 1), (0, 1, 7), (0, 2, 4), (2, 1, 2), (0, 1, 5), (1, 1, 3)]
WEIGHTS = [[0, 0, 0, 1], [12, 3, 2, 0], [4, 0, 0, 0], [0, 0, 0, 0]]
NEURONS = "id,type,side,nt\nAVB,inter,L,GABA\nASH,sensory,L,Glu\nSUM,,,\nAVA,inter,R,ACh\nX,,R,\n"


def edges(ids=NAMES, header="pre,post,weight", row="{},{},{}"):
    rows = [row.format(ids[pre], ids[post], weight) for pre, post, weight in EDGES]
    return "\n".join([header, *rows] if header else rows) + "\n"


def frame(ids):
    return pd.read_csv(io.StringIO(edges(ids)))


def matrix(ids):
    return pd.DataFrame(np.transpose(WEIGHTS), ids, ids)


def written(write, *arguments, **options):
    write(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def parquet(table):
    pytest.importorskip("pyarrow")
    return table.to_parquet()


@pytest.fixture
def read(tmp_path):
    def save(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    def read(content, neurons=None, **options):
        return read_connectome(
            save("edges", content), neurons and save("neurons", neurons), **options
        )

    return read


def dense(brain):
    return brain.weights.to_dense().tolist()


LISTS = {
    "plain": edges,
    "FlyWire": lambda ids: edges(
        ids, "pre_root_id,post_root_id,neuropil,syn_count,nt_type", "{},{},AL_R,{},ACH"
    ),
    "neuPrint": lambda ids: edges(ids, "bodyId_post,bodyId_pre,type_pre,weight", "{1},{0},KC,{2}"),
    "spaced names": lambda ids: edges(ids, "Source ;Target ;Number of Synapses", "{} ; {};{},0"),
    "savetxt": lambda ids: edges(ids, "# pre post weight", "{} {} {}.0"),
    "titles": lambda ids: "Wiring\nExported,2024\n\n" + edges(ids).replace("\n", ",\r\n"),
    "pandas": lambda ids: frame(ids).to_csv(),
    "R": lambda ids: frame(ids).to_csv(index_label=False),
    "utf-16": lambda ids: edges(ids).replace(",", "\t").encode("utf-16"),
    "gzip": lambda ids: gzip.compress(edges(ids).encode()),
    "parquet": lambda ids: parquet(frame(ids)),
    "categories": lambda ids: parquet(frame(ids).astype({"pre": "category", "post": str})),
    "xlsx": lambda ids: written(frame(ids).astype(str).to_excel, engine="openpyxl"),
    "npz": lambda ids: written(np.savez, **{k: list(v) for k, v in frame(ids).items()}),
}


@pytest.mark.parametrize("ids", [NAMES, LONG, [0, 1, 2, 10]], ids=["names", "long", "short"])
@pytest.mark.parametrize("write", LISTS.values(), ids=LISTS)
def test_an_edge_list_keeps_its_ids_and_adds_repeated_pairs(read, write, ids):
    brain = read(write(ids))
    assert (brain.ids, dense(brain)) == (ids, WEIGHTS)
    assert brain.weights.layout == torch.sparse_csr


@pytest.mark.parametrize("ids", [NAMES, LONG, [0, 1, 2, 10]], ids=["names", "long", "short"])
def test_an_edge_list_without_a_header_is_a_guess_that_can_be_confirmed(read, ids):
    content = edges(ids, None, "{},{},{}.0")
    with pytest.warns(UserWarning, match="'column 1' as pre, 'column 2' as post, 'column 3' as w"):
        assert dense(read(content)) == WEIGHTS
    assert read(content, pre=2, post=1, weight=3).weights.to_dense().T.tolist() == WEIGHTS
    assert dense(read(content, pre=1, post=2, weight=False))[1] == [2, 1, 1, 0]


def test_other_names_are_chosen(read):
    content = edges(header="Neuron 1,Neuron 2,size")
    with pytest.raises(ValueError, match=r"direction is ambiguous.*'Neuron 1', 'Neuron 2'"):
        read(content)
    with pytest.raises(ValueError, match="'size' could be the weight"):
        read(content, pre="neuron_1", post=2)
    brain = read(content, pre="neuron_1", post=2, weight="size")
    assert dense(brain) == WEIGHTS
    assert brain.columns == {"pre": "Neuron 1", "post": "Neuron 2", "weight": "size"}
    assert repr(brain).startswith("Connectome(4 neurons, 5 connections, pre='Neuron 1'")


def test_the_spellings_of_a_number_are_one_id(read):
    brain = read('pre,post\n1000,29\n1e+03,29.0\n"1,000", 2.9e1\n')
    assert (brain.ids, dense(brain)) == ([29, 1000], [[0, 3], [0, 0]])
    assert read("pre,post\n007,7\n").ids == ["007", "7"]
    assert read(f"pre,post\n{2**64 - 1},-1\n").ids == [-1, 2**64 - 1]


def test_names_that_were_written_as_text_come_back(tmp_path):
    write_table(tmp_path / "edges.csv", [["=a", "MAR1", 2], ["#1", "=a", 1]], ["from", "to", "n"])
    assert read_connectome(tmp_path / "edges.csv").ids == ["#1", "=a", "MAR1"]


def test_a_weight_of_zero_is_no_connection(read):
    brain = read("pre,post,weight\na,b,0\nb,c,2\nb,c,-2\nc,a,-1\n")
    assert (len(brain), brain.mask.values().tolist()) == (3, [True])


def framed(ids, groups):
    """A matrix with empty cells, groups outside its labels, and the labels again at its ends."""
    rows = [["", "", *groups, ""], ["", "", *ids, ""]]
    for group, name, weights in zip(groups, ids, np.transpose(WEIGHTS), strict=True):
        rows.append([group, name, *(weight or "" for weight in weights), name])
    return "\n".join(",".join(map(str, row)) for row in [*rows, ["", "", *ids, ""]])


MATRICES = {
    "labelled": lambda ids: matrix(ids).to_csv(),
    "named corner": lambda ids: "Wiring\n" + matrix(ids).to_csv(index_label="id"),
    "R": lambda ids: matrix(ids).to_csv(index_label=False),
    "shuffled columns": lambda ids: matrix(ids).iloc[:, ::-1].to_csv(),
    "remarks": lambda ids: matrix(ids).assign(remarks="checked").to_csv(),
    "empty cells": lambda ids: matrix(ids).replace(0, np.nan).to_csv(),
    "rectangular": lambda ids: matrix(ids).iloc[:, :3].to_csv(),
    "sheet": lambda ids: written(
        matrix(list(map(str, ids))).to_excel, engine="openpyxl", startrow=2, startcol=1
    ),
    "parquet": lambda ids: parquet(matrix(ids).rename(columns=str)),
    "groups and labels all round": lambda ids: framed(ids, ["SENSORY", "", 2, ""]),
}


@pytest.mark.parametrize("ids", [NAMES[::-1], LONG, [0, 1, 2, 3]], ids=["names", "long", "short"])
@pytest.mark.parametrize("write", MATRICES.values(), ids=MATRICES)
def test_a_matrix_needs_its_direction(read, write, ids):
    with pytest.raises(ValueError, match="direction of this adjacency matrix is ambiguous"):
        read(write(ids))
    brain = read(write(ids), rows="pre")
    assert (brain.ids, dense(brain)) == (ids, WEIGHTS)
    assert read(write(ids), rows="post").weights.to_dense().T.tolist() == WEIGHTS


@pytest.mark.parametrize(
    ("content", "ids"),
    [
        (matrix(NAMES).to_csv(index=False), NAMES),
        (matrix(NAMES).to_csv(header=False), NAMES),
        (matrix(NAMES).to_csv(index=False, header=False), [0, 1, 2, 3]),
        (written(np.save, np.transpose(WEIGHTS)), [0, 1, 2, 3]),
    ],
    ids=["columns", "rows", "neither", "npy"],
)
def test_a_square_matrix_may_lack_labels(read, content, ids):
    with pytest.raises(ValueError, match="adjacency matrix is ambiguous"):
        read(content)
    brain = read(content, rows="pre")
    assert (brain.ids, dense(brain)) == (ids, WEIGHTS)


@pytest.mark.parametrize("margin", ["All", "Total", "Sum", "Both"])
def test_margins_are_no_neuron(read, margin):
    table = matrix(list("abcd"))
    table[margin] = table.sum(axis=1)
    table.loc[margin] = table.sum()
    for write in (read, lambda _, **options: read_connectome(table, **options)):
        with pytest.warns(UserWarning, match="left out"):
            brain = write(table.to_csv(), rows="pre")
        assert (brain.ids, dense(brain)) == (list("abcd"), WEIGHTS)


@pytest.mark.parametrize(
    "columns",
    [
        ["KC.a", "X5.HT", "a.b.", "M"],
        ["KC_a", "x5_HT", "a_b_", "m"],
        ["V1", "V2", "V3", "V4"],
        [0, 1, 2, 3],
    ],
    ids=["R", "MATLAB", "R without names", "pandas without names"],
)
def test_labels_that_a_program_has_altered_are_those_of_the_rows(read, columns):
    ids = ["KC-a", "5-HT", "a'b'", "M"]
    brain = read(matrix(ids).set_axis(columns, axis=1).to_csv(), rows="pre")
    assert (brain.ids, dense(brain)) == (ids, WEIGHTS)


def test_the_labels_of_the_rows_may_come_last(read):
    assert dense(read("b,a,\n1,0,a\n0,2,b\n", rows="post")) == [[0, 1], [2, 0]]


def test_a_header_of_numbers_is_no_repeated_header(read):
    content = "0,1,2\n0,1,7\n1,2,3\n2,0,4\n3,0,1\n"
    with pytest.raises(ValueError, match="set header"):
        read(content, pre=1, post=2, weight=3)
    assert read(content, pre="0", post="1", weight="2", header=True).weights.values().sum() == 15


def test_the_numbers_of_neurons_may_stand_inside_their_names(read):
    brain = read(",,a,b,c\n,,1,2,3\na,1,0,5,0\nb,2,0,0,6\nc,3,0,0,0\n", rows="post")
    assert (brain.ids, dense(brain)) == (list("abc"), [[0, 5, 0], [0, 0, 6], [0, 0, 0]])


def test_a_workbook_of_several_networks_needs_a_key(read):
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as book:
        matrix(NAMES).to_excel(book, sheet_name="chemical")
        (2 * matrix(NAMES)).to_excel(book, sheet_name="gap")
    with pytest.raises(ValueError, match="set key"):
        read(file.getvalue(), rows="pre")
    assert dense(read(file.getvalue(), rows="pre", key="chemical")) == WEIGHTS


@pytest.mark.parametrize(
    "make",
    [
        np.array,
        pd.DataFrame,
        torch.tensor,
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        lambda weights: torch.tensor(weights).to_sparse(),
    ],
)
def test_a_matrix_may_be_an_object(make):
    with pytest.raises(ValueError, match="adjacency matrix is ambiguous"):
        read_connectome(make(WEIGHTS))
    brain = read_connectome(make(WEIGHTS), NAMES, rows="post")
    assert (brain.ids, dense(brain)) == (NAMES, WEIGHTS)


def test_a_small_square_array_is_no_edge_list():
    weights = [[0, 1, 2], [2, 0, 1], [1, 1, 1]]
    with pytest.raises(ValueError, match="adjacency matrix is ambiguous"):
        read_connectome(np.array(weights))
    assert dense(read_connectome(np.array(weights), range(5, 8), rows="post")) == weights


@pytest.mark.parametrize("ids", [NAMES, LONG, [3, 1, 2, 0]], ids=["names", "long", "short"])
def test_data_frames_are_read_like_their_files(ids):
    cells = pd.DataFrame({"side": list("LRLR")}, pd.Index(ids, name="id"))
    for brain in (
        read_connectome(frame(ids), cells),
        read_connectome(matrix(ids), cells, rows="pre"),
    ):
        assert (brain.ids, dense(brain)) == (ids, WEIGHTS)
        assert brain.select(side="L").tolist() == [True, False, True, False]


def test_a_graph_brings_its_direction_its_order_and_its_annotations():
    nx = pytest.importorskip("networkx")
    graph = nx.MultiDiGraph()
    graph.add_nodes_from([(name, {"nt": "GABA" if name == "AVB" else "ACh"}) for name in NAMES])
    graph.add_weighted_edges_from((NAMES[pre], NAMES[post], w) for pre, post, w in EDGES)
    assert dense(read_connectome(graph)) == WEIGHTS
    assert read_connectome(graph, signs="fly").excitatory.tolist() == [True, True, False, True]
    graph = nx.Graph([(2, 0), (0, 0)])
    graph.add_node(1)
    brain = read_connectome(graph)
    assert (brain.ids, dense(brain)) == ([2, 0, 1], [[0, 1, 0], [1, 1, 0], [0, 0, 0]])


CHEMICAL, ELECTRICAL = [[0, 0, 1], [5, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, 2], [0, 2, 4]]


@pytest.mark.parametrize(
    "rows",
    [
        "a,b,chemical,5 c,a,chemical,1 b,c,electrical,2 c,c,electrical,4",
        "a,b,Send,5 c,a,Send,1 b,c,GapJunction,2 c,b,GapJunction,2 c,c,GapJunction,4",
        "a,b,S,2 a,b,Sp,3 b,a,R,2 b,a,Rp,3 c,a,S,1 a,c,R,1 b,c,EJ,2 c,c,EJ,4 a,NMJ,NMJ,9",
        "a,b,Send_joint,5 a,c,Receive,1 c,b,Gap_junction,2 c,c,Gap_junction,4",
        "a,b,C,5 c,a,C,1 b,c,G,2 c,c,G,4",
        "a,b,GABA,5 c,a,ACh,1 b,c,Generic_GJ,2 c,c,Generic_GJ,4",
    ],
)
def test_gap_junctions_go_both_ways_and_are_kept_apart_from_synapses(read, rows):
    content = "\n".join(["pre,post,Type,count", *rows.split()])
    with pytest.raises(ValueError, match=r"'Type' tells apart.*set synapses"):
        read(content)
    assert dense(read(content, synapses="chemical")) == CHEMICAL
    assert dense(read(content, synapses="electrical")) == ELECTRICAL
    assert dense(read(content, synapses="both")) == np.add(CHEMICAL, ELECTRICAL).tolist()


def test_a_list_of_one_kind_needs_no_choice(read):
    assert dense(read("pre,post,type,n\na,b,S,5\nb,a,R,5\nc,a,S,1\na,c,R,1\n")) == CHEMICAL
    assert dense(read("pre,post,type\na,b,electrical\n")) == [[0, 1], [1, 0]]
    assert dense(read("pre,post\na,b\n", synapses="electrical")) == [[0, 1], [1, 0]]
    assert dense(read("pre,post,side\na,b,S\na,b,R\n")) == [[0, 0], [2, 0]]


def test_gap_junctions_have_no_sign_and_no_vote_on_one(read):
    content = "pre,post,type,n,nt\na,b,Send,2,GABA\na,b,GapJunction,5,Generic_GJ\n"
    assert dense(read(content, synapses="chemical", signs="vertebrate")) == [[0, 0], [-2, 0]]
    with pytest.raises(ValueError, match="line 3 is a gap junction"):
        read(content, synapses="both", signs="vertebrate")


@pytest.mark.parametrize("again", ["pre,post", "Pre, Post", '"pre","post"'])
def test_a_repeated_header_is_no_connection(read, again):
    assert read(f"pre,post\na,b\n{again}\nb,c\n").ids == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("header", "animals", "options"),
    [
        ("pre,post,n,EM", ["JSH", "N2U"], {}),
        ("pre,post,n,dataset", [1, 8], {}),
        ("", ["JSH", "N2U"], {"pre": 1, "post": 2, "weight": 3}),
    ],
)
def test_two_animals_add_up_only_on_request(read, header, animals, options):
    rows = [f"a,b,{n},{animal}\nb,c,1,{animal}" for n, animal in zip((2, 5), animals, strict=True)]
    content = "\n".join([header, *rows])
    with pytest.raises(ValueError, match=r"may tell the animals .* set select"):
        read(content, **options)
    assert read(content, select={4: animals[1]}, **options).weights.values().tolist() == [5, 1]
    assert read(content, select={4: animals}, **options).weights.values().tolist() == [7, 2]
    with pytest.raises(ValueError, match="has no 'other'"):
        read(content, select={4: "other"}, **options)


def test_ids_that_differ_in_case_are_settled_by_an_option_or_by_the_neurons(read):
    content = "pre,post\nAVA,b\nava,b\n"
    with pytest.raises(ValueError, match="'AVA' and 'ava' may be one neuron; set case_sensitive"):
        read(content)
    assert dense(read(content, case_sensitive=False)) == [[0, 0], [2, 0]]
    assert dense(read(content, "id\nAVA\nb\n")) == [[0, 0], [2, 0]]
    assert len(read(content, case_sensitive=True)) == len(read(content, "id\nAVA\nava\nb\n")) == 3


def test_a_matrix_may_show_its_direction_or_have_none(read):
    assert dense(read(matrix(NAMES).to_csv(index_label="pre\\post"))) == WEIGHTS
    assert dense(read(matrix(NAMES).T.to_csv(index_label="target"))) == WEIGHTS
    assert dense(read("0,2,0\n2,0,1\n0,1,0\n")) == [[0, 2, 0], [2, 0, 1], [0, 1, 0]]


def test_a_matrix_that_is_longer_than_the_rows_looked_at(read):
    weights = np.random.default_rng(0).poisson(0.05, (310, 310))
    for labels in (True, False):
        content = pd.DataFrame(weights).to_csv(index=labels, header=labels)
        with pytest.raises(ValueError, match="adjacency matrix is ambiguous"):
            read(content)
        assert dense(read(content, rows="post")) == weights.tolist()


def test_a_matrix_without_labels_takes_them_from_the_table_of_neurons(read):
    content = matrix(NAMES).to_csv(index=False, header=False)
    assert read(content, "name\n" + "\n".join(NAMES), rows="pre").ids == NAMES
    with pytest.raises(ValueError, match="each of its 4 rows, but has 5"):
        read(content, NEURONS, rows="pre")


def test_the_table_of_neurons_gives_the_order_and_the_annotations(read):
    brain = read(edges(), NEURONS)
    assert brain.ids == ["AVB", "ASH", "SUM", "AVA", "X"]
    assert dense(brain)[3] == [2, 12, 0, 3, 0]
    assert brain.select(type="inter").tolist() == [True, False, False, True, False]
    assert brain.select(Type=["inter", "sensory"], side="L").nonzero().ravel().tolist() == [0, 1]
    part = brain.subset(brain.select(id=["AVA", "ASH"]))
    assert (part.ids, dense(part)) == (["ASH", "AVA"], [[0, 0], [12, 3]])
    assert part.annotations["side"].tolist() == ["L", "R"]
    with pytest.raises(ValueError, match=r"no neuron has type='motor'.*'inter', 'sensory'"):
        brain.select(type="motor")
    with pytest.raises(ValueError, match="no column 'tpye'; did you mean 'type'"):
        brain.select(tpye="inter")
    with pytest.raises(ValueError, match="one bool for each of the 5 neurons"):
        brain.subset([0, 1])


TABLE = pd.DataFrame(
    {
        "name": ["a; left", "b; left", "c; right", "d"],
        "left": [True, True, False, False],
        "pair": LONG[::-1],
        "size": [0.5, np.nan, 2, 1],
    },
    index=LONG,
)
TABLES = {
    "unnamed ids": TABLE.to_csv,
    "row numbers": TABLE.reset_index(names="root_id").to_csv,
    "titles": lambda: "Neurons\n\n" + TABLE.to_csv(index_label="skid", sep="\t", decimal=","),
    "parquet": lambda: parquet(TABLE),
}


@pytest.mark.parametrize("write", TABLES.values(), ids=TABLES)
def test_annotations_keep_their_types(read, write):
    brain = read(edges(LONG), write())
    assert (brain.ids, dense(brain)) == (LONG, WEIGHTS)
    pd.testing.assert_frame_equal(pd.DataFrame(brain.annotations, LONG), TABLE)
    assert brain.select(left=True, pair=LONG[2]).tolist() == [False, True, False, False]


def test_an_annotation_that_is_spelt_nearly_the_same_must_be_listed(read):
    brain = read(edges(), NEURONS.replace("inter", "Inter", 1))
    with pytest.raises(ValueError, match="some neurons have type='Inter'"):
        brain.select(type="inter")
    assert brain.select(type=["inter", "Inter"]).sum() == 2


def test_a_table_of_neurons_may_lack_a_header(read):
    brain = read(edges(), NEURONS.partition("\n")[2])
    assert (len(brain), brain.select(column_2="inter").sum()) == (5, 2)


@pytest.mark.parametrize("rest", ["", " -9.5 4.25", ",left"])
def test_a_first_neuron_is_not_taken_for_a_header(read, rest):
    neurons = "".join(f"{name}{rest}\n" for name in NAMES)
    content = matrix(NAMES).to_csv(index=False, header=False)
    assert read(content, neurons, rows="pre").ids == read(edges(), neurons).ids == NAMES
    assert read(edges(), " 1 2.5\n".join(["X", *NAMES, ""])).ids == ["X", *NAMES]


def test_an_unknown_id_is_named_kept_or_dropped(read):
    neurons = "id,size\nASH,1.5\nAVA,2\nSUM,3\n"
    with pytest.raises(ValueError, match=r"line 4: the id AVB is unknown.*1 of the 4"):
        read(edges(), neurons)
    assert dense(read(edges(), neurons, unknown="drop")) == [[0, 0, 1], [12, 3, 0], [0, 0, 0]]
    brain = read(edges(), neurons, unknown="keep")
    assert brain.ids == ["ASH", "AVA", "SUM", "AVB"]
    np.testing.assert_array_equal(brain.annotations["size"], [1.5, 2, 3, np.nan])


def test_a_gap_is_refused_where_zeros_stand_for_no_connection(read):
    with pytest.raises(ValueError, match="line 3 has a gap among zeros"):
        read(",a,b,c\na,0,1,0\nb,0,0,\nc,2,0,0\n", rows="post")
    with pytest.raises(ValueError, match="line 2 has a gap among zeros"):
        read(matrix(NAMES).to_csv(index_label="pre").replace(",0", ",#REF!", 1))
    for rows in "a,,1,0\nb,0,,0\nc,0,0,", "a,0,1,0\nb,,0,0\nc,,,0", "a,,1,\nb,,,0\nc,,,":
        assert dense(read(f",a,b,c\n{rows}\n", rows="post")) == [[0, 1, 0], [0, 0, 0], [0, 0, 0]]


def test_signs_come_from_the_table_of_neurons(read):
    with pytest.raises(ValueError, match=r"1 neuron.* no transmitter") as refusal:
        read(edges(), NEURONS, signs="fly")
    brain = read(edges(), NEURONS, signs=literal_eval(str(refusal.value).split("signs=")[1]))
    assert brain.excitatory.tolist() == [False, False, True, True, True]
    assert dense(brain)[3] == [-2, -12, 0, 3, 0]
    brain = read(edges(), NEURONS, transmitter="type", signs={"inter": -1, "*": 1})
    assert dense(brain)[3] == [-2, 12, 0, -3, 0]
    assert dense(brain.with_signs(brain.select(side="L")))[3] == [2, 12, 0, -3, 0]
    assert read(edges(), NEURONS).excitatory is None


def test_a_neuron_takes_the_transmitter_of_most_of_its_synapses(read):
    content = "pre,post,syn_count,nt_type\n1,2,5,GABA\n1,3,2,ACH\n1,3,2,ach\n1,1,9,\n2,3,1,DA\n"
    with pytest.warns(UserWarning, match="1 neuron.* several transmitters"):
        assert dense(read(content, signs="fly")) == [[-9, 0, 0], [-5, 0, 0], [-4, 1, 0]]
    brain = read(content, "id,top_nt\n1,acetylcholine\n2,\n3,\n", signs={"ach": 1, "da": -1})
    assert brain.excitatory.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (edges() + "Total,,22\n", "left out, first line 8"),
        (edges([1, 2, 3, "4?"]), r"'4\?' stands among numbers"),
        (edges(["a", "b", "c", "ü"]).encode("cp1252"), "Windows-1252"),
    ],
    ids=lambda value: value[:12],
)
def test_a_doubt_is_reported(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert dense(read(content)) == WEIGHTS


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "found none"),
        (edges([720575940621039000 + 1000 * n for n in range(4)]), {}, "spreadsheet has rounded"),
        (edges(["AVA", "AVA.", "B", "C"]), {}, "may be one neuron"),
        (edges() + "ASH,AVA,-999\n", {}, "line 8 has no weight"),
        ("pre,post\na,b\npost,pre\nb,c\n", {}, "line 3 is another header"),
        ("Cell A,Cell B\na,b\nb,c\n", {"pre": 1, "post": 2}, "line 1 .* may be data; set header"),
        ("ASH AVA,2\n" + edges(header=None), {"pre": 1, "post": 2}, "line 1"),
        ("0 1 {'weight': 7}\n1 2 {'weight': 3, 'to': 1}\n", {}, "networkx.read_edgelist"),
        ("pre,post,nt\na,b,\n", {"signs": "fly"}, "no neuron has a transmitter"),
        (edges(), {"synapses": "gap"}, "synapses must be"),
        (edges(), {"neurons": NEURONS, "signs": {"gabba": -1, "*": 1}}, "signs names 'gabba'"),
        (",a,b,c,x\na,0,1,0,0\nb,0,0,1,0\nc,0,0,0,1\nd,1,0,0,0\n", {"rows": "pre"}, "'x' labels a"),
        (",a,b,c\na,0,1,0\n,0,0,1\nb,1,1,0\nc,0,0,0\n", {"rows": "pre"}, "expected the id"),
        (",a,b\na,0,many\nb,1,0\n", {"rows": "pre"}, "line 2, column 'b'"),
        ("pre,post\n", {}, "found none"),
        ("id,a,b\n", {"rows": "pre"}, "found none"),
        (edges() + "ASH,AVA\n", {}, "line 8 has 2 cells"),
        (edges() + "ASH,,1\n", {}, "line 8: expected the id"),
        (edges() + "ASH,AVA,\n", {}, "line 8 has no weight"),
        (edges() + "ASH,AVA,many\n", {}, "line 8, column 'weight'.*'many'"),
        (edges(LONG) + "7.20576E+17,1,1\n", {}, "line 8.*lost digits"),
        (edges(LONG) + "720575940621039104.0,1,1\n", {}, "line 8.*lost digits"),
        (edges(LONG) + "1.5,1,1\n", {}, "line 8.*whole number"),
        (edges(header="pre,post"), {}, "2 names for 3 columns"),
        (edges(header="pre,partner,weight"), {}, "direction is ambiguous"),
        ("pre_id,pre_root_id,post_id\n1,2,3\n", {}, "'pre_id', 'pre_root_id'.*set pre"),
        ("pre,post,x,y\na,b,2,3\n", {}, "'x', 'y' could be the weight"),
        (edges(), {"weight": "size"}, "for weight, the table has no column 'size'"),
        (edges(), {"rows": "pre"}, "that of an edge list"),
        (edges(), {"signs": "fly"}, "no column of transmitters"),
        (edges(), {"signs": "worm"}, "signs must be one of"),
        (edges(), {"transmitter": "nt"}, "set signs too"),
        (edges(), {"unknown": "drop"}, "pass it as neurons"),
        (edges(), {"neurons": NEURONS, "signs": {"ach": 1}}, "no sign for 'gaba', 'glutamate'"),
        (edges(), {"neurons": NEURONS + "ASH,,,\n"}, "line 3 and line 7 both have the id ASH"),
        (edges(LONG), {"neurons": NEURONS, "unknown": "drop"}, "lacks 4 of the 4"),
        ("pre,post,w,nt\na,b,-1,gaba\n", {"signs": "fly"}, "line 2 has a negative weight"),
        ("0,1,0,2\n1,0,0,0\n", {"rows": "pre"}, "must be square"),
        (",a,b\na,0,1\nb,1,0\na,1,1\n", {"rows": "pre"}, "'a' labels several"),
    ],
    ids=lambda value: str(value)[-14:],
)
def test_an_error_gives_the_place_and_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_gap_in_long_ids_of_a_parquet_file_is_named(read):
    table = frame(LONG).astype("Int64")
    table.loc[4, "pre"] = None
    with pytest.raises(ValueError, match="row 5: expected the id"):
        read(parquet(table))
    with pytest.raises(ValueError, match="lost digits"):
        read(parquet(frame(LONG).astype(float)))
