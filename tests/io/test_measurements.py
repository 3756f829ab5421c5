"""Which columns of a well table are read, and what is said of the others."""

import pytest

import spdesampler as spde
from spdesampler import io

pytestmark = pytest.mark.filterwarnings("error")

POINTS, VALUES, DEVIATIONS = [[1.5, 2], [4, 5]], [-3, 6], [0.5, 0.25]


def read(path, column=None):
    return [a if a is None else a.tolist() for a in io.read_measurements(path, 2, column)]


@pytest.mark.parametrize(
    "header",
    [
        "x,y,theta,theta_std",
        "Xc,Yc,lnK,sd_lnK",
        "UTM_X [m],UTM_Y [m],log k,Std. dev",
        "Easting (m),Northing (m),ln(k),std(ln k)",
        "x,y,theta_mean,thetaStd",
        "x,y,value,measurement error",
        "x,y,k_md,k_err",
        "x,y,k (mD),Std (mD)",
        "x,y,value,+/-",
    ],
)
def test_deviations_are_found_by_their_usual_names(save, header):
    path = save(f"{header}\n1.5,2,-3,0.5\n4,5,6,0.25\n")
    assert read(path) == [POINTS, VALUES, DEVIATIONS]


@pytest.mark.parametrize(
    "text",
    [
        "well,x,y,value\nWell #1,1.5,2,-3\nWell # 2,4,5,6 # cored, 2019\n",
        "well;x;y;value\nSmith 12 #3;1,5;2;-3\nA#2;4;5;6\n",
        "x\ty\twell\tvalue\n1.5\t2\tWell #1\t-3\n4\t5\tWell #2\t6\n",
        "well x y value\nWell #1 1.5 2 -3\nMW#2 4 5 6 #deep\n",
        "Well #,x,y,value\n7,1.5,2,-3\n9,4,5,6\n",
        "#,x,y,value\n7,1.5,2,-3\n9,4,5,6\n",
        "well,x,y,value\n#1,1.5,2,-3\n#2A,4,5,6\n",
        "well,x,y,value\nA,1.5,2,-3\n# B,0,0,0\nC,4,5,6\n",
        "well,lat,lon,x,y,z,value\nA,50.1,8.2,1.5,2,0,-3\nB,50.2,8.3,4,5,0,6\n",
        "Geo-EAS\n3\nEasting   feet  F7.1\nNorthing  feet  F8.1\nLead  ppm\n1.5 2 -3\n4 5 6\n",
        "Wells 1 to 2\n3\nXlocation\nYlocation\nPrimary\n1.5 2 -3\n  4.0\t5.0  6.0\n",
    ],
)
def test_names_of_wells_and_other_labels_do_not_matter(save, text):
    assert read(save(text)) == [POINTS, VALUES, None]


@pytest.mark.parametrize(
    "header", ["x,y,poro,poro_sd,logk,logk_sd", "x,y,poro,std,logk,std", "x,y,poro,sw,logk,sigma"]
)
def test_a_chosen_column_comes_with_its_own_deviation(save, header):
    path = save(f"{header}\n1.5,2,0.2,9,-3,0.5\n4,5,n/a,9,6,0.25\n")
    assert read(path, "LogK") == [POINTS, VALUES, DEVIATIONS]
    with pytest.raises(spde.InputError, match=r"'logk' could each.*column="):
        read(path)
    with pytest.raises(spde.InputError, match="None is called 'head'"):
        read(path, "head")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,value,accuracy\n1.5,2,-3,1\n4,5,6,1\n", "left out 'accuracy'.*std"),
        ("x,y,value,x_err\n1.5,2,-3,1\n4,5,6,1\n", "left out 'x_err'"),
        ("x,y,depth,value\n1.5,2,10,-3\n4,5,20,6\n", "left out 'depth'"),
        ("well,x,y,value\n#N1,0,0,0\nA,1.5,2,-3\nB,4,5,6\n", "line 2: .*skipped as a comment"),
        ("x,y,log10k\n1.5,2,-3\n4,5,6\n", "Multiply .* by ln 10"),
        ("# aa bb cc\n1.5 2 -3\n4 5 6\n", "taken for x, y, value.*'aa bb cc'"),
        ("Wells\n3\nx\ny\nlnk\n1.5 2 -3\n7 7 -999\n4 5 6\n8 8 1e21\n", "2 of 4 rows.*line 7, 9"),
    ],
)
def test_what_is_left_out_is_named(save, text, message):
    with pytest.warns(spde.AccuracyWarning, match=message):
        assert read(save(text)) == [POINTS, VALUES, None]


def test_a_first_column_that_counts_is_doubted(save):
    with pytest.warns(spde.AccuracyWarning, match="first may number the rows"):
        read(save("3 10.5 2 1\n8 20.5 7 2\n11 4.5 9 3\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# no, Latitude, Longitude, level\n3 48.1 9.2 7\n5 48.3 9.1 8\n", "latitude or long"),
        ("% lon lat lnk\n9.2 48.1 7\n", "latitude or long"),
        ("x [deg],y [deg],value\n9.2,48.1,7\n", "latitude or long"),
        ("# bore, u, w, level\n3 48.1 9.2 7\n5 48.3 9.1 8\n", "'bore', 'u', 'w', 'level'. Name"),
        ("x (km),y (m),value\n1,2,3\n", "different units"),
        ("x,y,value (mD),std (D)\n1,2,3,1\n", "different units"),
        ("x,y,value,error (%)\n1,2,3,10\n", "percentage"),
        ("ncols 3\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2 3\n", "is a raster"),
    ],
)
def test_columns_of_another_meaning_are_refused(save, text, message):
    with pytest.raises(spde.InputError, match=message):
        read(save(text))
